// The course of one experiment at one parameter vector: its start, the events on the way, and the
// samples taken. An integrator only has to carry `z` from `time` to `stop`, sampling as it goes,
// and call arrive(); so all integrators treat doses, switches and steady states alike.
#pragma once

#include "integrate/forcing.hpp"
#include "integrate/newton_matrix.hpp"
#include "integrate/tape.hpp"
#include "model/data_set.hpp"
#include "numerics/random.hpp"

namespace pyident {

// Gives all of z at a time within the last step.
using Interpolant = std::function<void(double time, double* z)>;

// A state is resolved to rtol down to this share of its scale, and a sensitivity down to the next
// share of (state's scale / parameter's size). Both are choices, not measurements.
inline constexpr double kResolvedShare = 1e-3;
// The scale of a state that nothing moves. Its error weight must not overflow.
inline constexpr double kLeastScale = 1e-250;
inline constexpr double kSensitivityShare = 1e-2;
// Below this share of its scale, a state's relative error is over 100 · rtol: it is unresolved.
inline constexpr double kUnresolvedShare = kResolvedShare / 100;
// The depth of an independent run. It is the second of the three in scales.cpp.
inline constexpr double kDeep = 1e-45;
// Of switches, and of events. A chosen budget, well below the default max_steps.
inline constexpr Index kMostJumps = 20000;

// The steady state that one trajectory has found, for others that start from the same.
struct SteadyStart {
  const Binding* binding = nullptr;  // null until it is found
  Index columns = 0;
  double depth = 0;
  double guess_share = 0;
  Buffer z;
  Vector peak;
  Vector state_depth;
  Vector guess;
  Vector round_off;
  std::vector<bool> held;  // the conditions of the events
};

class Trajectory {
 public:
  // Chooses what to compute, and fills the slots. `position` counts within the data set.
  void configure(const DataSet& data, Index position, std::span<const double> theta,
                 bool sensitivities, double rtol, bool independent = false);
  // Fills the slots for another θ. That is all that a model without states needs.
  void set_parameters(std::span<const double> theta);
  // Goes to the beginning, also after a failed attempt.
  void rewind();
  // Leaves the rest of the way to another method. Until that resumes it, it has failed.
  void pause(double now, double step);
  // Goes on from a pause, and says whether it could.
  bool resume();

  // Handles what happens at `now`, which is `stop` or a crossing, and sets the next stop.
  void arrive(double now);
  // Looks at z and `peak` after a step, as is due at `next_review` and while a state is below
  // kUnresolvedShare. It may change the scales. Returns whether it has begun a new stretch.
  bool review(double from, double now);
  // Lowers `depth` and `guess_share` for the next run, if it can.
  bool deepen();
  // The time that a step from `now` must not pass.
  [[nodiscard]] double step_limit(double now) const;
  // The first time in (from, to] at which a switch on the states changes side, or infinity.
  double first_crossing(double from, double to, const Interpolant& interpolate);
  // Whether any such switch would be on its other side at these states.
  bool on_wrong_side(double now, const double* at, Index stride);
  // Ends the trajectory. `states` is read with the given stride.
  void fail(Status reason, double now, const double* states, Index stride);
  // Each scheduled action of its own may cause one more.
  [[nodiscard]] Index most_jumps() const {
    return kMostJumps + end_action_ - problem().table.action_range[2 * experiment().index];
  }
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
  void record_lane(const double* from, Index width) {
    double* target = next_row();
    for (Index k = 0, end = states * used_columns; k < end; ++k)
      target[k * kLanes] = from[k * width];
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

  // The error allowed in z[i][c] is rtol · (|z[i][c]| + scale(i) · atol_factor[c]). Where the user
  // gives atol, the scale is least_scale[i]. Else it is at least that, and follows the state
  // between peak[i], its largest size so far, and state_depth[i] · peak[i].
  [[nodiscard]] double scale(Index i) const;
  double rtol = 0;
  double depth = 1;        // of every state, as a run begins
  double guess_share = 1;  // of its expected rise, that is the scale of a state that starts from 0
  Vector state_depth;
  Vector peak;
  Vector least_scale;
  Vector atol_factor;
  bool automatic_atol = true;
  bool independent = false;  // as in Point
  bool one_method = false;   // it stays with the first method that takes it

  // Set after configure(): where to keep its steady start, or where to take it from.
  SteadyStart* steady_start_out = nullptr;
  const SteadyStart* steady_start_in = nullptr;
  // Likewise, for a run without sensitivities: where to note it for the adjoint method. The one
  // entry of a shift is then the number of its variable on the tape, or 0.
  Tape* tape = nullptr;

  Index states = 0;
  Index used_columns = 1;
  Index columns = 1;  // with padding
  Buffer z;
  Buffer slots;
  double time = 0;
  double stop = 0;
  double step_before_pause = 0;
  Index steps = 0;
  Index max_steps = 0;
  Index next_review = 0;
  bool stiff = false;  // before a run: is thought to be; after it: a stiff method ran it

  Buffer samples;  // [group of rows][state][used column][lane]
  // [group of rows][state][lane]: the error of an unresolved sample over 100 · rtol, and else 0.
  // Empty if there is none.
  Buffer sample_errors;
  Status status = Status::ok;
  Failure failure;

 private:
  enum class Phase : std::uint8_t { before, running, after, finished };
  // Within one instant. At the time 5, t >= 5 holds from `at` on, and t > 5 only `after`. Samples
  // are taken between the two.
  enum class Moment : std::uint8_t { before, at, after };

  // What is remembered of an event's condition. A `shift` is the derivative of a time by θ, with
  // the columns of z.
  struct Trigger {
    bool held = false;  // when the events were last triggered
    bool holds = false;
    Buffer shift;  // of the time at which it last changed
    double last_time = -kInfinity;
  };
  // An event that has been triggered, and waits for its time.
  struct Pending {
    Index event = 0;
    double time = 0;
    Buffer shift;
    Buffer values;    // [target][column], along the moving time of the trigger
    Index taped = 0;  // the variable of the first of them
  };

  double* next_row() {
    const auto row = static_cast<std::size_t>(row_++);
    return &samples[(row - row % kLanes) * states * used_columns + row % kLanes];
  }
  void start(double at);
  void begin_run();
  void finish();
  void apply_actions(double until);
  void plan();
  [[nodiscard]] double next_event() const;
  const Vector& find_breakpoints(double until);
  void apply(const Function& f, double now, const double* at, double* out);

  // Calls visit(k, ∂f_i/∂x_k) for the finite entries of row i, after linearise().
  template <class Visit>
  void for_each_partial(Index i, Visit visit) const {
    const Function& f = system_->rhs;
    for (Index e = f.row_start[i]; e < f.row_start[i + 1]; ++e) {
      if (std::abs(jacobian_[states + e]) < kSteepest) visit(f.state[e], jacobian_[states + e]);
    }
  }
  template <class Test>
  bool all_components(Test holds) const {
    for (Index i = 0; i < states; ++i) {
      for (Index c = 0; c < used_columns; ++c) {
        if (!holds(i, c)) return false;
      }
    }
    return true;
  }

  // In scales.cpp.
  void linearise(double now, const double* at);
  void find_gross_rates(double now, const double* at);
  [[nodiscard]] double relaxation_time(Index i, double longest) const;
  void plan_scales();
  void guess_scales(double span);
  void find_round_off(double now, const double* at, double span);
  void set_least_scale(Index i);
  bool refine();
  bool find_unresolved(double from, double now);
  void note_unresolved_samples(double from, double to);
  bool unresolved_matter(double now);
  bool disturbs_others(double now);
  bool has_unresolved_threshold(double now);
  bool empty_states(double now);

  // In steady_state.cpp.
  void begin_settling(Phase phase);
  [[nodiscard]] double steady_tolerance(Index i, Index c) const;
  bool is_at_rest(double now);
  bool has_settled();
  void keep_steady_start();
  bool take_steady_start();
  void leave_steady_state();

  // In switches.cpp.
  void choose_sides();
  void cross_switches();
  void cross(Index k);
  void turn_back_roots();
  double rate_of_root(Index k);
  void read_roots();
  void read_timed_root(Index k, double root_at_zero, double rate);
  bool follow_shift(double sign);
  [[nodiscard]] double side_of(Index k, double root) const;
  [[nodiscard]] double next_timed_switch() const;
  double& side(Index k) { return slots[system_->sides_at + k]; }

  // In events.cpp.
  void clear_events();
  void read_triggers();
  void run_events();
  void trigger_events();
  void trigger(Index e, const Buffer& shift);
  void compute_values(Pending& pending);
  std::vector<Pending>::iterator next_due();
  void execute(Pending due);
  [[nodiscard]] double on_sample(double when) const;

  // In lookbacks.cpp.
  void add_earlier_times();
  void look_back();
  [[nodiscard]] double earlier_time(const Lookback& lookback, Index row) const;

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
  Phase paused_in_ = Phase::finished;
  Phase phase_ = Phase::finished;
  Moment moment_ = Moment::before;
  bool watches_states_ = false;

  std::vector<Trigger> triggers_;
  Vector trigger_values_;  // the result of System::triggers
  std::vector<Pending> pending_;
  Index executions_ = 0;
  RandomStream ties_{0, 0};

  Vector all_times_;  // of the rows and their lookbacks
  Buffer gathered_;

  double horizon_ = 0;
  Buffer at_last_horizon_;
  double last_drift_ = 0;
  Index fading_horizons_ = 0;
  NewtonMatrix newton_;

  Forcing forcing_;
  Vector breakpoints_;  // up to `stop`

  Vector guess_;      // the scale of a state that has yet to rise
  Vector round_off_;  // the scale below which a state is round-off, or 0
  std::vector<Index> unresolved_;
  std::vector<std::pair<double, double>> unresolved_span_;  // each state's latest
  std::vector<Index> place_;                                // in unresolved_, or -1
  Buffer jacobian_;                                         // the result of rhs.derivative
  std::vector<Index> diagonal_entry_;
  Vector diagonal_;
  Vector gross_;
  Vector block_;
  Buffer probe_;

  Buffer configured_slots_;
  Buffer derivative_;
  Buffer scratch_;
  Buffer rhs_before_;
  Buffer rhs_after_;
  Buffer shift_;  // of the time of the present jump
  Vector wanted_side_;
  Vector switch_time_;
  Vector turned_at_;  // when turn_back_roots() last chose each side
  // How far past 0 each root was at the latest crossing, by the round-off of a long step.
  Vector overshoot_;
  double crossed_at_ = -1;
  Vector saved_sides_;
  std::vector<bool> crossing_;
};

}  // namespace pyident
