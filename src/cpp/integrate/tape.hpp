// What the adjoint method must know of a run without sensitivities: the states at each step, and
// each operation that a jump would have made on the sensitivities.
//
// Those operations are linear, on numbered variables: the states, then the columns of z, and then
// the intermediate results of jumps. So they can be run backwards, whatever the jump was.
#pragma once

#include "model/system.hpp"

namespace pyident {

class Tape {
 public:
  // From one start of the integrator to the next. Its times count from `origin`.
  struct Stretch {
    double origin = 0;
    double length = kInfinity;
    Index first_row = 0;  // the samples before it were taken earlier
    Buffer slots;
    Vector times;
    std::vector<int> orders;     // of the step that ended at each time
    std::vector<Vector> states;  // at each time

    // The first of the times, after 0, that is not before this one; or the last.
    [[nodiscard]] Index step_at(double time) const;
    void interpolate(double time, Vector& out) const;
  };

  enum class Kind : std::uint8_t { add, clear, sample, stretch };
  // target += factor · source; or target = 0; or the sample or the stretch whose number is
  // `target`.
  struct Entry {
    Kind kind = Kind::add;
    Index target = 0;
    Index source = 0;
    double factor = 0;
  };

  void rewind(Index state_count, const Binding& binding);

  void begin_stretch(double origin, const double* z, const Buffer& present_slots);
  void step(double elapsed, const double* z, int order);
  void end_stretch(double now);
  void sample(Index row);
  void finish(const Buffer& all_samples, const Buffer& last_slots, const Vector& peaks);

  void add(Index target, Index source, double factor);
  void clear(Index target);
  // From the variables that begin with this one.
  void assign_states(Index first);
  // New variables for factor · the derivative of rows [first, end) of f, from the result `d` of
  // f.derivative. Returns the first one's number.
  Index chain(const Function& f, const double* d, Index first, Index end, double factor = 1);

  std::size_t most_bytes = 0;
  bool usable = true;  // else it is too long, or something has happened that it cannot hold
  Index variables = 0;
  std::vector<Entry> entries;
  std::vector<Stretch> stretches;
  // As the trajectory has them at its end.
  Buffer samples;
  Buffer slots;
  Vector peak;

 private:
  bool has_room(std::size_t bytes) { return usable &= (bytes_ += bytes) <= most_bytes; }

  const Binding* binding_ = nullptr;
  Index states_ = 0;
  std::size_t bytes_ = 0;
  Index rows_ = 0;
};

}  // namespace pyident
