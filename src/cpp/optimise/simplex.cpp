#include "optimise/simplex.hpp"

namespace pyident {
namespace {

constexpr int kLongestBracketing = 12;
constexpr int kRestarts = 30;
// Loose integration ends while the costs still differ by this many times the final tolerance.
constexpr double kCoarseStage = 1e4;
// The offset to aim for. Costs resolve only the square of it.
constexpr double kTargetOffset = 3e-4;

// The places along centroid + γ·(centroid - worst) that an iteration may need.
enum Move : std::uint8_t { kReflect, kInside, kOutside, kExpand, kMoves };

}  // namespace

Task Simplex::minimise(Search& search, bool line_search) {
  const Space& space = search.space();
  Vector edges(space.size());
  Point lowest;
  for (int restart = 0; restart < kRestarts && !search.exhausted(); ++restart) {
    const Stationarity& local = search.at_best();
    if (local.offset <= (restart == 0 ? kTargetOffset : kConvergedOffset)) break;
    for (Index j = 0; j < space.size(); ++j) {
      const double theta = search.best().theta[j];
      const double tenth = space.scale[j] == Scale::linear ? 0.1 * std::abs(theta) : 0.2;
      // A parameter near zero is sized by the change that would explain a little of the residuals.
      const double effective =
          local.projected_norm / (local.column_norms[j] * space.dtheta_dx(j, theta));
      const bool near_zero = space.scale[j] == Scale::linear && tenth < 1e-4 * effective;
      edges[j] = near_zero ? std::min(0.1 * effective, 0.1) : tenth;
      if (near_zero && local.roles[j] != Role::no_effect && theta == 0) edges[j] = 0.1 * effective;
      if (restart % 2 == 1) edges[j] = std::min(edges[j], 10 * effective);
      if (search.context.holds(j)) edges[j] = 0;
    }
    const bool scaled = search.context.form == CostForm::sum_of_squares;
    const double dof = scaled ? static_cast<double>(std::max<Index>(local.dof, 1)) : kInfinity;
    const double tolerance = square(kTargetOffset) * std::pow(0.1, restart);
    const bool far = restart == 0 && local.offset > 1;
    const SimplexOptions options{line_search, scaled ? square(0.1 * local.noise) : tolerance,
                                 tolerance / dof + 4 * kEpsilon, kInfinity,
                                 far ? std::max(search.loosest / 10, 1.0) : 1};
    lowest.theta = search.best().theta;
    lowest.cost = search.best().cost;
    co_await descend(search, lowest, edges, options);
    co_await snap_to_bounds(search, lowest);

    search.trial().theta = lowest.theta;
    search.trial().linearise = true;
    co_await search.port->ask(search.trial());
    search.count(search.trial());
    if (search.trial().status != Status::ok) break;
    search.examine_trial();
    const bool gained = search.trial().cost < search.best().cost - search.cost_noise();
    const bool nearer = search.trial().cost <= search.best().cost + search.cost_noise() &&
                        search.at_trial().projected_norm < search.at_best().projected_norm;
    if (gained || nearer) {
      search.accept_trial();
    } else if (restart % 2 == 1) {
      break;
    }
  }
}

Task Simplex::descend(Search& search, Point& lowest, std::span<const double> edges,
                      SimplexOptions options) {
  const Space& space = search.space();
  origin_ = lowest.theta;
  Vertex start{{}, lowest.cost};
  moving_.clear();
  lower_.clear();
  upper_.clear();
  for (Index j = 0; j < space.size(); ++j) {
    if (edges[j] == 0) continue;
    moving_.push_back(j);
    start.x.push_back(space.to_search(j, origin_[j]));
    lower_.push_back(space.to_search(j, space.lower[j]));
    upper_.push_back(space.to_search(j, space.upper[j]));
  }
  const Index n = std::ssize(moving_);
  if (n == 0) co_return;
  vertices_.assign(n + 1, start);
  points_.resize(std::max<Index>(n + 1, kMoves));
  for (Index k = 0; k < n; ++k) {
    const double edge = edges[moving_[k]];
    const double above = upper_[k] - start.x[k];
    const double below = start.x[k] - lower_[k];
    const bool upward = above >= edge || above >= below;
    vertices_[k + 1].x[k] += upward ? std::min(edge, above) : -std::min(edge, below);
  }
  const bool in_stages = options.tolerance_factor > 1;
  if (in_stages) {
    SimplexOptions coarse = options;
    coarse.absolute *= kCoarseStage;
    coarse.relative *= kCoarseStage;
    co_await contract(search, coarse, false);
    options.tolerance_factor = 1;
  }
  co_await contract(search, options, !in_stages);
  if (vertices_[0].cost < lowest.cost) {
    locate(search, vertices_[0].x, lowest);
    lowest.cost = vertices_[0].cost;
  }
}

Task Simplex::contract(Search& search, SimplexOptions options, bool knows_first) {
  for (Point& point : points_) point.tolerance_factor = options.tolerance_factor;
  co_await evaluate_vertices(search, knows_first ? 1 : 0);
  while (!has_collapsed(options) && !search.exhausted() && vertices_[0].cost < kInfinity) {
    co_await iterate(search, options.line_search);
  }
}

Task Simplex::evaluate_vertices(Search& search, Index first) {
  const Index count = std::ssize(vertices_) - first;
  for (Index k = 0; k < count; ++k) locate(search, vertices_[first + k].x, points_[k]);
  co_await search.port->ask(std::span(points_).first(count));
  for (Index k = 0; k < count; ++k) {
    search.count(points_[k]);
    vertices_[first + k].cost = points_[k].cost;
  }
  std::ranges::stable_sort(vertices_, {}, &Vertex::cost);
}

Task Simplex::iterate(Search& search, bool line_search) {
  const Index n = std::ssize(moving_);
  const double size = std::max(static_cast<double>(n), 2.0);
  const double contraction = 0.75 - 0.5 / size;
  const std::array<double, kMoves> gammas{1, -contraction, contraction, 1 + 2 / size};
  centroid_.assign(n, 0);
  for (Index v = 0; v < n; ++v) {
    for (Index k = 0; k < n; ++k) centroid_[k] += vertices_[v].x[k] / static_cast<double>(n);
  }

  // Idle lanes try every move at once. Only the moves that are used count, so the path is the same.
  const Index tried = search.port->idle_lanes ? kMoves : 1;
  for (Index move = 0; move < tried; ++move) place(search, gammas[move], points_[move]);
  co_await search.port->ask(std::span(points_).first(tried));
  search.count(points_[kReflect]);
  const double reflected = points_[kReflect].cost;
  if (reflected >= vertices_[0].cost && reflected < vertices_[n - 1].cost) {
    replace_worst(1, reflected);
    co_return;
  }

  const bool improves = reflected < vertices_[0].cost;
  const Move move = improves ? kExpand : (reflected < vertices_[n].cost ? kOutside : kInside);
  if (move >= tried) {
    place(search, gammas[move], points_[move]);
    co_await search.port->ask(points_[move]);
  }
  search.count(points_[move]);
  gamma_ = gammas[move];
  cost_ = points_[move].cost;
  if (improves && cost_ >= reflected) {
    replace_worst(1, reflected);
  } else if (cost_ < std::min(reflected, vertices_[n].cost)) {
    if (improves && line_search) co_await expand_along_line(search);
    replace_worst(gamma_, cost_);
  } else {
    for (Index v = 1; v <= n; ++v) {
      for (Index k = 0; k < n; ++k) {
        vertices_[v].x[k] = std::lerp(vertices_[0].x[k], vertices_[v].x[k], 1 - 1 / size);
      }
    }
    co_await evaluate_vertices(search, 1);
  }
}

// Doubles γ until the cost rises, then tries the minimum of the parabola through the bracket.
Task Simplex::expand_along_line(Search& search) {
  double near = 1;
  double near_cost = points_[kReflect].cost;
  Point& probe = points_[kExpand];
  for (int doubling = 0; doubling < kLongestBracketing; ++doubling) {
    const double far = 2 * gamma_;
    place(search, far, probe);
    co_await search.port->ask(probe);
    search.count(probe);
    if (probe.cost < cost_) {
      near = std::exchange(gamma_, far);
      near_cost = std::exchange(cost_, probe.cost);
      continue;
    }
    const double left = (gamma_ - near) * (probe.cost - cost_);
    const double right = (far - gamma_) * (near_cost - cost_);
    const double shift = ((far - gamma_) * right - (gamma_ - near) * left) / (2 * (left + right));
    if (!(std::abs(shift) > 0.1 * gamma_)) break;
    place(search, gamma_ + shift, probe);
    co_await search.port->ask(probe);
    search.count(probe);
    if (probe.cost < cost_) {
      gamma_ += shift;
      cost_ = probe.cost;
    }
    break;
  }
}

// A minimum on a bound leaves the best vertex a hair's breadth from it.
Task Simplex::snap_to_bounds(Search& search, Point& lowest) {
  if (moving_.empty()) co_return;
  Vector x = vertices_[0].x;
  for (Index k = 0; k < std::ssize(moving_); ++k) {
    if (x[k] - lower_[k] < 3 * extent(k)) x[k] = lower_[k];
    if (upper_[k] - x[k] < 3 * extent(k)) x[k] = upper_[k];
  }
  if (x == vertices_[0].x) co_return;
  locate(search, x, points_[0]);
  co_await search.port->ask(points_[0]);
  search.count(points_[0]);
  if (points_[0].cost <= vertices_.back().cost) lowest.theta = points_[0].theta;
}

void Simplex::place(const Search& search, double gamma, Point& point) const {
  point.theta = origin_;
  for (Index k = 0; k < std::ssize(moving_); ++k) {
    const double x = centroid_[k] + gamma * (centroid_[k] - vertices_.back().x[k]);
    point.theta[moving_[k]] = search.space().to_user(moving_[k], x);
  }
}

void Simplex::locate(const Search& search, std::span<const double> x, Point& point) const {
  point.theta = origin_;
  for (Index k = 0; k < std::ssize(moving_); ++k) {
    point.theta[moving_[k]] = search.space().to_user(moving_[k], x[k]);
  }
}

void Simplex::replace_worst(double gamma, double cost) {
  Vertex& worst = vertices_.back();
  for (Index k = 0; k < std::ssize(moving_); ++k) {
    const double x = centroid_[k] + gamma * (centroid_[k] - worst.x[k]);
    worst.x[k] = std::clamp(x, lower_[k], upper_[k]);
  }
  worst.cost = cost;
  const auto last = vertices_.end() - 1;
  std::rotate(std::ranges::upper_bound(vertices_.begin(), last, cost, {}, &Vertex::cost), last,
              vertices_.end());
}

double Simplex::extent(Index k) const {
  double widest = 0;
  for (const Vertex& vertex : vertices_) {
    widest = std::max(widest, std::abs(vertex.x[k] - vertices_[0].x[k]));
  }
  return widest;
}

bool Simplex::has_collapsed(const SimplexOptions& options) const {
  const double lowest = vertices_.front().cost;
  bool level =
      vertices_.back().cost - lowest <= options.absolute + options.relative * std::abs(lowest);
  bool at_round_off = true;
  for (Index k = 0; k < std::ssize(moving_) && (level || at_round_off); ++k) {
    level &= extent(k) <= options.extent;
    at_round_off &= extent(k) <= 16 * kEpsilon * std::abs(vertices_[0].x[k]);
  }
  return level || at_round_off;
}

}  // namespace pyident
