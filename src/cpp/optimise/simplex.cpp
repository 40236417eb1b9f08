#include "optimise/simplex.hpp"

#include <numeric>

namespace pyident {
namespace {

// Doublings of γ.
constexpr int kLongestBracketing = 12;
// The offset to aim for: a third of what counts as converged. Costs resolve only its square.
constexpr double kTargetOffset = 3e-4;
// Of a variable's size. NIST: 0.03 takes 15% more evaluations, and with 0.3 two fewer converge.
constexpr double kEdge = 0.1;
// Between restarts: five decades. A line search or a quadratic could otherwise leap to where a
// parameter has lost its effect, and no simplex finds the way back.
constexpr double kFarthestOnLogScale = 11.5;
// Where no size is known, an edge that changes the cost by less than this share is lengthened.
// ODE: with 1e-8, one start fails. NIST: with 1e-4, one more does.
constexpr double kVisibleChange = 1e-6;
// The share that is sought when a variable is first given a size. The edge that first exceeds it
// changes a linear cost by at most kEdge.
constexpr double kClearChange = 1e-3;
// The factor from one edge that is tried to the next. Where no size is known, they span 40 decades.
constexpr double kLengthening = 100;
constexpr int kMostProbes = 20;

// The rest are choices, which benchmarks/simplex_counts.py measures together.
// A line is followed while its parabola has its minimum beyond this multiple of γ.
constexpr double kPromising = 2;
// The model's radius, in units of its samples' scatter: at first, and its limits.
constexpr double kRadius = 3;
constexpr double kLeastRadius = 1;
constexpr double kMostRadius = 12;
// Of the spread of the vertices' costs. If the model promises less, the best vertex is its minimum,
// and the simplex shrinks.
constexpr double kSettled = 1e-3;
constexpr double kShrink = 0.1;
// The most iterations between two trials of the model, for each variable. NIST with ENSO: without
// waiting, most searches take 14% fewer evaluations, but all of them a quarter more time.
constexpr Index kMostPatience = 2;
// When a vertex is to be replaced, the worst counts this much more than the best.
constexpr double kRankWeight = 4;

// The places along centroid + γ·(centroid - worst) that an iteration may need.
enum Move : std::uint8_t { kReflect, kInside, kOutside, kExpand, kMoves };

// Near a minimum, a cost that is offset²·s² above it is that offset away. Restarts aim lower.
SimplexOptions aimed_at_offset(const Search& search, Index restart, SimplexOptions options) {
  const Stationarity& local = search.at_best();
  const double tolerance = square(kTargetOffset) * std::pow(0.1, restart);
  options.cost_absolute = tolerance;
  options.cost_relative = 4 * kEpsilon;
  if (search.context.form == CostForm::sum_of_squares) {
    options.cost_absolute = square(0.1 * local.noise);
    options.cost_relative += tolerance / static_cast<double>(std::max<Index>(local.dof, 1));
  }
  return options;
}

// The change in a parameter that could explain what is left of the residuals, if that is known.
double effective_size(const Search& search, Index j) {
  const Stationarity& local = search.at_best();
  if (!search.best().linearise || local.roles[j] == Role::no_effect) return kInfinity;
  return local.projected_norm /
         (local.column_norms[j] * search.space().dtheta_dx(j, search.best().theta[j]));
}

// Without the logarithms of the sds, whose size is a matter of units.
double size_of_cost(const Search& search) {
  if (!search.best().linearise) return std::abs(search.best().cost);
  const bool concentrated = search.context.form == CostForm::concentrated;
  return concentrated ? static_cast<double>(search.context.observations) : search.best().wrss;
}

}  // namespace

Task Simplex::minimise(Search& search, SimplexOptions options) {
  const Space& space = search.space();
  const bool linearised = search.best().linearise;
  axes_.clear();
  for (Index j = 0; j < space.size(); ++j) {
    if (search.context.holds(j) || space.lower[j] == space.upper[j]) continue;
    axes_.push_back({j, space.to_search(j, space.lower[j]), space.to_search(j, space.upper[j])});
  }
  if (axes_.empty()) co_return;
  for (Index restart = 0; restart < options.most_restarts && !search.exhausted(); ++restart) {
    if (linearised && search.at_best().offset <= (restart == 0 ? kTargetOffset : kConvergedOffset))
      break;
    if (search.allow(1, false) == 0) break;
    const SimplexOptions aim = linearised ? aimed_at_offset(search, restart, options) : options;
    postponed_ = false;
    for (Axis& axis : axes_) {
      const Index j = axis.parameter;
      if (!options.line_search || space.scale[j] == Scale::linear) continue;
      const double x = space.to_search(j, search.best().theta[j]);
      axis.lower = std::max(space.to_search(j, space.lower[j]), x - kFarthestOnLogScale);
      axis.upper = std::min(space.to_search(j, space.upper[j]), x + kFarthestOnLogScale);
    }
    co_await build(search, aim, restart);
    co_await descend(search, aim);
    co_await snap_to_bounds(search);

    Point& end = search.trial();
    end.linearise = linearised;
    if (linearised) {
      co_await search.evaluate(end);
      if (end.status != Status::ok) break;
      search.examine_trial();
    }
    const double gain = search.best().cost - end.cost;
    const bool nearer = gain >= -search.cost_noise() &&
                        search.at_trial().projected_norm < search.at_best().projected_norm;
    const bool gained = gain > search.cost_noise();
    const bool moved =
        gain > options.cost_absolute || std::ranges::any_of(axes_, [&](auto& axis) {
          const Index j = axis.parameter;
          return std::abs(end.theta[j] - search.best().theta[j]) > 100 * axis.resolution;
        });
    if (gained || nearer) search.accept_trial();
    if (!(gained && moved) && !nearer && !postponed_) break;
  }
}

// The first simplex has an edge along each axis.
Task Simplex::build(Search& search, SimplexOptions options, Index restart) {
  const Space& space = search.space();
  const Index n = std::ssize(axes_);
  Vertex start{{}, search.best().cost};
  for (const Axis& axis : axes_) {
    start.x.push_back(space.to_search(axis.parameter, search.best().theta[axis.parameter]));
  }
  vertices_.assign(n + 1, start);
  points_.resize(std::max<Index>(n + 1, kMoves));
  const auto typical = [&](Index j) {
    return space.scale[j] == Scale::linear ? space.typical[j] : 2;
  };
  for (Index k = 0; k < n; ++k) {
    const Index j = axes_[k].parameter;
    const double size = space.scale[j] == Scale::linear ? std::abs(start.x[k]) : typical(j);
    double edge = std::max(kEdge * size, axes_[k].least_edge);
    // A start may be far smaller than the way to go. NIST, from starts within a factor of 10: that
    // reaches 108 minima in 162, against 95 by the starts alone.
    const double ahead = kEdge * std::min(effective_size(search, j), typical(j));
    if (edge == 0 || (restart == 0 && ahead < kInfinity)) edge = std::max(edge, ahead);
    set_edge(k, edge < kInfinity ? edge : kEdge);
  }
  co_await evaluate_vertices(search, 1, n + 1);

  const double visible = kVisibleChange * size_of_cost(search);
  for (Index k = 0; k < n; ++k) {
    if (typical(axes_[k].parameter) == kInfinity) co_await probe_edge(search, k, visible);
  }
  for (Index k = 0; k < n; ++k) {
    Axis& axis = axes_[k];
    // Nothing gives a size to a variable at 0 that has no effect yet. It waits for a restart.
    if (restart == 0 && start.x[k] == 0 && typical(axis.parameter) == kInfinity &&
        change_along(k) == 0) {
      vertices_[k + 1].x[k] = 0;
      postponed_ = true;
    } else if (axis.least_edge == 0) {
      // A variable that ends at zero has no size of its own, and would be resolved without end.
      axis.least_edge = 1e-6 * axis.edge;
    }
    axis.resolution = std::min(options.x_absolute, options.x_relative * axis.edge / kEdge);
  }
}

// Away from the nearer bound, if it does not fit.
void Simplex::set_edge(Index k, double edge) {
  Axis& axis = axes_[k];
  const double from = vertices_[0].x[k];
  const bool upward = axis.upper - from >= std::min(edge, from - axis.lower);
  axis.edge = edge;
  vertices_[k + 1].x[k] = std::clamp(from + (upward ? edge : -edge), axis.lower, axis.upper);
}

// For a variable of unknown size, seeks an edge that changes the cost visibly, but not by much.
Task Simplex::probe_edge(Search& search, Index k, double visible) {
  const Axis& axis = axes_[k];
  const auto try_edge = [&](double edge) {
    set_edge(k, edge);
    return evaluate_vertices(search, k + 1, k + 2);
  };
  const bool from_zero = vertices_[0].x[k] == 0 && axis.least_edge == 0;
  if (!from_zero && change_along(k) > visible) co_return;
  // From 0 the first edge is a guess, and may reach far onto a plateau.
  for (int n = 0; n < kMostProbes && change_along(k) > visible; ++n) {
    co_await try_edge(axis.edge / kLengthening);
  }
  const double wanted = axis.least_edge == 0 ? kClearChange / kVisibleChange * visible : visible;
  // An edge is only lengthened as far as that shows more of an effect.
  double kept_edge = axis.edge;
  Vertex kept = vertices_[k + 1];
  double shown = std::max(change_along(k), 1e3 * kEpsilon * std::abs(vertices_[0].cost));
  for (int n = 0;
       n < kMostProbes && change_along(k) <= wanted && axis.edge < axis.upper - axis.lower; ++n) {
    co_await try_edge(axis.edge * kLengthening);
    if (!(change_along(k) > 3 * shown && change_along(k) < kInfinity)) continue;
    shown = change_along(k);
    kept_edge = axis.edge;
    kept = vertices_[k + 1];
  }
  axes_[k].edge = kept_edge;
  vertices_[k + 1] = kept;
}

// Leaves the lowest point as the search's trial.
Task Simplex::descend(Search& search, SimplexOptions options) {
  std::ranges::stable_sort(vertices_, {}, &Vertex::cost);
  model_.clear();
  for (const Vertex& vertex : vertices_) model_.add(vertex.x, vertex.cost);
  radius_ = kRadius;
  patience_ = waited_ = 0;
  while (!has_collapsed(options) && !search.exhausted() && vertices_[0].cost < kInfinity) {
    if (options.line_search && waited_++ >= patience_) {
      co_await follow_model(search);
    } else {
      co_await iterate(search, options.line_search);
    }
  }
  search.trial().theta = search.best().theta;
  search.trial().cost = std::min(vertices_[0].cost, search.best().cost);
  if (vertices_[0].cost < search.best().cost) locate(search, vertices_[0].x, search.trial());
}

Task Simplex::evaluate_vertices(Search& search, Index first, Index end) {
  const Index last = first + search.allow(end - first, false);
  // Past the limit, vertices drop out.
  for (Index v = last; v < end; ++v) vertices_[v].cost = kInfinity;
  if (last == first) co_return;
  for (Index v = first; v < last; ++v) locate(search, vertices_[v].x, points_[v]);
  co_await search.port->ask(std::span(points_).subspan(first, last - first));
  for (Index v = first; v < last; ++v) {
    search.count(points_[v]);
    vertices_[v].cost = points_[v].cost;
  }
}

Task Simplex::iterate(Search& search, bool line_search) {
  const Index n = std::ssize(axes_);
  const double size = std::max(static_cast<double>(n), 2.0);
  const double contraction = 0.75 - 0.5 / size;
  const std::array<double, kMoves> gammas{1, -contraction, contraction, 1 + 2 / size};
  centroid_.assign(n, 0);
  for (Index v = 0; v < n; ++v) {
    for (Index k = 0; k < n; ++k) centroid_[k] += vertices_[v].x[k] / static_cast<double>(n);
  }

  // Idle lanes try every move at once. Only the moves that are used count, so the path is the same.
  if (search.allow(1, false) == 0) co_return;
  const Index tried = search.port->idle_lanes ? kMoves : 1;
  for (Index move = 0; move < tried; ++move) place(search, gammas[move], points_[move]);
  co_await search.port->ask(std::span(points_).first(tried));
  search.count(points_[kReflect]);
  const double reflected = points_[kReflect].cost;
  if (line_search) remember(1, reflected);
  if (reflected >= vertices_[0].cost && reflected < vertices_[n - 1].cost) {
    replace_worst(1, reflected);
    co_return;
  }

  const bool improves = reflected < vertices_[0].cost;
  const Move move = improves ? kExpand : (reflected < vertices_[n].cost ? kOutside : kInside);
  if (search.allow(1, false) == 0) {
    if (improves) replace_worst(1, reflected);
    co_return;
  }
  gamma_ = gammas[move];
  if (move >= tried) co_await search.port->ask(place(search, gamma_, points_[move]));
  search.count(points_[move]);
  cost_ = points_[move].cost;
  if (line_search) remember(gamma_, cost_);
  if (improves && cost_ >= reflected) {
    replace_worst(1, reflected);
  } else if (cost_ < std::min(reflected, vertices_[n].cost)) {
    if (improves && line_search) co_await expand_along_line(search);
    replace_worst(gamma_, cost_);
  } else {
    co_await shrink(search, 1 - 1 / size);
  }
}

Task Simplex::shrink(Search& search, double factor) {
  const Index n = std::ssize(axes_);
  for (Index v = 1; v <= n; ++v) {
    for (Index k = 0; k < n; ++k) {
      vertices_[v].x[k] = std::lerp(vertices_[0].x[k], vertices_[v].x[k], factor);
    }
  }
  co_await evaluate_vertices(search, 1, n + 1);
  for (Index v = 1; v <= n; ++v) model_.add(vertices_[v].x, vertices_[v].cost);
  std::ranges::stable_sort(vertices_, {}, &Vertex::cost);
}

// Goes on along the line for as long as the parabola through its last three points falls far beyond
// them.
Task Simplex::expand_along_line(Search& search) {
  std::pair far(-1.0, vertices_.back().cost);
  std::pair near(1.0, points_[kReflect].cost);
  Point& probe = points_[kExpand];
  for (int count = 0; count < kLongestBracketing; ++count) {
    const double slope = (cost_ - near.second) / (gamma_ - near.first);
    const double before = (near.second - far.second) / (near.first - far.first);
    const double bend = (slope - before) / (gamma_ - far.first);
    const double lowest = bend > 0 ? (gamma_ + near.first - slope / bend) / 2 : kInfinity;
    if (!(lowest > kPromising * gamma_)) break;
    const double next = std::min(lowest, 2 * gamma_);
    co_await search.evaluate(place(search, next, probe));
    remember(next, probe.cost);
    if (!(probe.cost < cost_)) break;
    far = std::exchange(near, {gamma_, cost_});
    gamma_ = next;
    cost_ = probe.cost;
  }
}

// Tries the minimum of the quadratic model, as a trust-region method would. While that gains
// little, ever more plain iterations come between the trials.
Task Simplex::follow_model(Search& search) {
  const Index n = std::ssize(axes_);
  Vector lower;
  Vector upper;
  for (const Axis& axis : axes_) {
    lower.push_back(axis.lower);
    upper.push_back(axis.upper);
  }
  const double spread = vertices_[(n + 1) / 2].cost - vertices_[0].cost;
  const Index longer = std::min<Index>(2 * patience_ + 1, kMostPatience * n);
  waited_ = 0;
  patience_ = std::max<Index>(patience_, 1);
  if (!model_.minimise(vertices_[0], lower, upper, radius_, step_)) co_return;
  if (step_.inside && step_.predicted < kSettled * spread) {
    co_await shrink(search, kShrink);
    co_return;
  }
  if (!(step_.predicted > 0)) co_return;
  co_await search.evaluate(locate(search, step_.x, points_[0]));
  model_.add(step_.x, points_[0].cost);
  const double ratio = (vertices_[0].cost - points_[0].cost) / step_.predicted;
  if (!(ratio > 0.25)) radius_ = std::max(radius_ / 2, kLeastRadius);
  if (ratio > 0.7 && !step_.inside) radius_ = std::min(2 * radius_, kMostRadius);
  patience_ = ratio > 0.25 ? 0 : longer;
  if (!(ratio > 0)) co_return;
  vertices_[best_to_replace(step_.x)] = {step_.x, points_[0].cost};
  std::ranges::stable_sort(vertices_, {}, &Vertex::cost);
}

// Putting x in the place of a vertex multiplies the volume by x's barycentric coordinate there. The
// largest keeps the simplex from going flat. A vertex with a higher cost counts for more.
Index Simplex::best_to_replace(const Vector& x) const {
  const Index n = std::ssize(axes_);
  Matrix edges;
  edges.reshape(n, n);
  Vector shares(n);
  for (Index k = 0; k < n; ++k) {
    const double size = extent(k);
    const auto along = [&](const Vector& to) {
      return size > 0 ? (to[k] - vertices_[0].x[k]) / size : 0;
    };
    shares[k] = along(x);
    for (Index v = 0; v < n; ++v) edges(k, v) = along(vertices_[v + 1].x);
  }
  triangularise(edges, shares);
  Arrow triangle;
  triangle.assign_upper(edges);
  triangle.solve(shares);
  shares.insert(shares.begin(), 1 - std::accumulate(shares.begin(), shares.end(), 0.0));
  if (!std::isfinite(shares[0])) return n;
  for (Index v = 0; v <= n; ++v) {
    shares[v] =
        std::abs(shares[v]) * (1 + kRankWeight * static_cast<double>(v) / static_cast<double>(n));
  }
  return std::ranges::max_element(shares) - shares.begin();
}

void Simplex::remember(double gamma, double cost) {
  step_.x.resize(axes_.size());
  for (Index k = 0; k < std::ssize(axes_); ++k) {
    step_.x[k] = std::clamp(on_line(gamma, k), axes_[k].lower, axes_[k].upper);
  }
  model_.add(step_.x, cost);
}

// A minimum on a bound leaves the best vertex a hair's breadth from it. NIST with an active bound:
// without this, 3% to 7% fewer searches converge.
Task Simplex::snap_to_bounds(Search& search) {
  Vector x = vertices_[0].x;
  for (Index k = 0; k < std::ssize(axes_); ++k) {
    const double reach = std::max(3 * extent(k), axes_[k].least_edge);
    if (x[k] - axes_[k].lower < reach) x[k] = axes_[k].lower;
    if (axes_[k].upper - x[k] < reach) x[k] = axes_[k].upper;
  }
  if (x == vertices_[0].x) co_return;
  co_await search.evaluate(locate(search, x, points_[0]));
  if (points_[0].cost <= vertices_.back().cost) search.trial() = points_[0];
}

Point& Simplex::place(const Search& search, double gamma, Point& point) const {
  point.theta = search.best().theta;
  for (Index k = 0; k < std::ssize(axes_); ++k) {
    point.theta[axes_[k].parameter] = search.space().to_user(axes_[k].parameter, on_line(gamma, k));
  }
  return point;
}

Point& Simplex::locate(const Search& search, const Vector& x, Point& point) const {
  point.theta = search.best().theta;
  for (Index k = 0; k < std::ssize(axes_); ++k) {
    point.theta[axes_[k].parameter] = search.space().to_user(axes_[k].parameter, x[k]);
  }
  return point;
}

void Simplex::replace_worst(double gamma, double cost) {
  const auto worst = vertices_.end() - 1;
  for (Index k = 0; k < std::ssize(axes_); ++k) {
    worst->x[k] = std::clamp(on_line(gamma, k), axes_[k].lower, axes_[k].upper);
  }
  worst->cost = cost;
  std::rotate(std::ranges::upper_bound(vertices_.begin(), worst, cost, {}, &Vertex::cost), worst,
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
  bool level = vertices_.back().cost - lowest <=
               options.cost_absolute + options.cost_relative * std::abs(lowest);
  bool at_round_off = true;
  for (Index k = 0; k < std::ssize(axes_) && (level || at_round_off); ++k) {
    level &= extent(k) <= axes_[k].resolution;
    at_round_off &= extent(k) <= 16 * kEpsilon * std::abs(vertices_[0].x[k]);
  }
  return level || at_round_off;
}

}  // namespace pyident
