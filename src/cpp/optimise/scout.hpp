// Looks for a promising start: draws points, screens them on their values, and descends from the
// best of them with a loose integration, for as long as that may still beat the lowest cost known.
#pragma once

#include "model/data_set.hpp"
#include "numerics/random.hpp"
#include "optimise/levenberg_marquardt.hpp"

namespace pyident {

struct Scouting {
  Index descents = 0;  // the most; 0: no scouting
  std::uint64_t seed = 0;
  Vector given;    // the user's start for each parameter, or NaN
  Vector quicker;  // the factor on its typical size, if the model ran as fast as it is sampled
  Vector least;    // the range of the data that it is compared with, or NaN
  Vector greatest;
};

// One job's part.
struct Errand {
  std::span<const double> start;
  std::span<const std::uint8_t> redrawn;  // the other parameters keep their starts
  double to_beat = kInfinity;
  Index stream = 0;  // of random numbers
};

class Scout {
 public:
  Task explore(EvaluationPort& port, DataSet& data, const Scouting& scouting, Errand errand);

  Search search;  // for its counts
  Point lowest;

 private:
  void prepare(EvaluationPort& port, const Problem& problem, Index observations);
  Task screen(const Scouting& scouting, const Errand& errand, RandomStream& random);
  Task descend(double to_beat);
  [[nodiscard]] double variance(const Point& point) const;
  bool is_hopeless(double to_beat);

  LevenbergMarquardt levenberg_marquardt_;
  std::vector<Point> candidates_;
  Vector costs_;  // the lowest after each evaluation of a descent
};

}  // namespace pyident
