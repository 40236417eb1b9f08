// The course of one experiment at one parameter vector: its start, the events on the way, and the
// samples taken. An integrator only has to carry `z` from `time` to `stop`, sampling as it goes,
// and call arrive(); so all integrators treat doses, switches and steady states alike.
#pragma once

#include "model/data_set.hpp"

namespace pyident {

// Gives all of z at a time within the last step.
using Interpolant = std::function<void(double time, double* z)>;

class Trajectory {
 public:
  // Chooses what to compute, and fills the slots. `position` counts within the data set.
  void configure(const DataSet& data, Index position, std::span<const double> theta,
                 bool sensitivities, double rtol);
  // Goes to the beginning, also after a failed attempt.
  void rewind();

  // Handles what happens at `now`, which is `stop` or a crossing, and sets the next stop.
  void arrive(double now);
  // The first time in (from, to] at which a switch on the states changes side, or infinity.
  double first_crossing(double from, double to, const Interpolant& interpolate);
  // Ends the trajectory. `states` is read with the given stride.
  void fail(Status reason, double now, const double* states, Index stride);
  // Counts a step, and says whether the budget allows it.
  bool spend_step() { return ++steps <= max_steps; }

  // dz/dt, with the columns of z. Returns whether it is finite.
  bool rhs(double now, const double* at, double* out);
  // The same where rhs() fails, for a trial point just outside the model's domain: a state
  // below zero by less than its tolerance, or a point beyond a switch.
  bool rhs_at_edge(double now, const double* at, double* out);

  // Infinite where none is due.
  [[nodiscard]] double next_sample() const {
    return phase_ == Phase::running && row_ < rows_ ? times_[row_] : kInfinity;
  }
  // Stores z[state][column] as the next sample.
  void record(const double* from) {
    double* target = next_row();
    for (Index i = 0; i < states; ++i) {
      for (Index c = 0; c < used_columns; ++c, target += kLanes) *target = from[i * columns + c];
    }
  }
  // The same from one lane, which has no padding.
  void record_lane(const double* from) {
    double* target = next_row();
    for (Index k = 0, end = states * used_columns * kLanes; k < end; k += kLanes)
      target[k] = from[k];
  }

  // The time that the model sees. It stands just before 0 while a steady state is sought.
  [[nodiscard]] bool clock_runs() const { return phase_ != Phase::before; }
  [[nodiscard]] double clock(double now) const { return clock_runs() ? now : kJustBefore; }
  static constexpr double kJustBefore = -1e-300;

  // dz/dt at `time`, after rewind() or arrive().
  [[nodiscard]] const Buffer& initial_rhs() const { return rhs_after_; }
  // How much time is left to integrate, at least.
  [[nodiscard]] double remaining(double now) const {
    return (phase_ == Phase::running ? end_ : 2 * horizon_) - now;
  }
  [[nodiscard]] bool finished() const { return phase_ == Phase::finished; }
  [[nodiscard]] bool watches_states() const { return watches_states_; }
  [[nodiscard]] const Problem& problem() const { return data_->problem(); }
  [[nodiscard]] const DataSet& data() const { return *data_; }
  [[nodiscard]] const Experiment& experiment() const { return data_->experiments[position_]; }
  [[nodiscard]] const Binding& binding() const { return *binding_; }

  // The error allowed in z[i][c] is rtol · (|z[i][c]| + scale[i] · atol_factor[c]). With automatic
  // tolerances the integrator raises scale[i] to the largest |state i| so far.
  double rtol = 0;
  Vector scale;
  Vector atol_factor;
  bool scales_grow = true;

  Index states = 0;
  Index used_columns = 1;
  Index columns = 1;  // with padding
  Buffer z;
  Buffer slots;
  double time = 0;
  double stop = 0;
  Index steps = 0;
  Index max_steps = 0;
  bool stiff = false;  // before a run: is thought to be; after it: a stiff method ran it

  Buffer samples;  // [group of rows][state][used column][lane]
  Status status = Status::ok;
  Failure failure;

 private:
  enum class Phase : std::uint8_t { before, running, after, finished };

  double* next_row() {
    const auto row = static_cast<std::size_t>(row_++);
    return &samples[(row - row % kLanes) * states * used_columns + row % kLanes];
  }
  void start(double at);
  void begin_run();
  void begin_settling(Phase phase);
  bool has_settled();
  void apply_actions(double until);
  void plan();
  void guess_scales();
  void apply(const Function& f, double now, const double* at, double* out);

  // In switches.cpp.
  void choose_sides(bool from_the_left);
  void cross_switches();
  void cross(Index k);
  void read_roots(bool from_the_left);
  bool on_wrong_side(double now, const double* at, Index stride);
  [[nodiscard]] double next_timed_switch() const;
  double& side(Index k) { return slots[system_->sides_at + k]; }

  const DataSet* data_ = nullptr;
  const System* system_ = nullptr;
  const Binding* binding_ = nullptr;
  Index position_ = 0;
  const double* times_ = nullptr;
  Index rows_ = 0;
  Index row_ = 0;
  double end_ = 0;  // the last finite sampling time
  Index action_ = 0;
  Index end_action_ = 0;
  Index crossings_ = 0;
  Phase phase_ = Phase::finished;
  bool watches_states_ = false;

  double horizon_ = 0;
  Index doublings_ = 0;
  Buffer at_last_horizon_;

  Buffer configured_slots_;
  Buffer derivative_;
  Buffer scratch_;
  Buffer rhs_before_;
  Buffer rhs_after_;
  Buffer delay_;
  Vector wanted_side_;
  Vector switch_time_;
  Vector saved_sides_;
  std::vector<bool> crossing_;
};

}  // namespace pyident
