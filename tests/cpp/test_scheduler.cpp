// What the threads write here is plain memory, so that ThreadSanitizer sees any race on it.
#include <doctest/doctest.h>

#include <latch>
#include <thread>

#include "run/scheduler.hpp"

namespace pyident {
namespace {

using namespace std::chrono_literals;

constexpr Index kThreads = 4;

// Each job squares its number plus 0, 1, 2, ... in a few rounds, and keeps the sum.
class Squares {
 public:
  Squares(Index jobs, Index points) : sums(jobs), points_(points) {}

  void run(const Scheduler::Poll& poll = [](Index /*done*/) {}) {
    Scheduler scheduler(std::ssize(sums), kThreads, poll);
    scheduler.run([&](const Heartbeat& /*beat*/) { return std::make_unique<Squarer>(*this); },
                  [&](EvaluationPort& port, Scheduler& from) { return work(port, from); });
  }

  void check_sums() const {
    const auto sum_below = [](Index n) { return (n - 1) * n * (2 * n - 1) / 6; };
    for (Index job = 0; job < std::ssize(sums); ++job) {
      REQUIRE(sums[job] == kRounds * (sum_below(job + points_) - sum_below(job)));
    }
  }

  std::vector<Index> sums;
  std::function<void(Index)> before_call = [](Index /*calls of this evaluator so far*/) {};
  std::atomic<Index> busy_evaluators = 0;

 private:
  static constexpr Index kRounds = 3;

  class Squarer final : public Evaluator {
   public:
    explicit Squarer(Squares& owner) : owner_(owner) {}
    [[nodiscard]] Index width() const override { return kLanes; }
    void evaluate(std::span<const Request> requests) override {
      if (calls_ == 0) ++owner_.busy_evaluators;
      owner_.before_call(calls_++);
      for (const Request& request : requests) request.point->cost = square(request.point->theta[0]);
    }

   private:
    Squares& owner_;
    Index calls_ = 0;
  };

  Task work(EvaluationPort& port, Scheduler& scheduler) {
    std::vector<Point> points(points_);
    for (Index job = -1; scheduler.next_job(job);) {
      for (Index round = 0; round < kRounds; ++round) {
        for (Index k = 0; k < points_; ++k) points[k] = {.theta = {static_cast<double>(job + k)}};
        co_await port.ask(points);
        for (const Point& point : points) sums[job] += static_cast<Index>(point.cost);
      }
    }
  }

  Index points_;
};

TEST_CASE("many jobs are each done once, with all threads at work together") {
  // The longer run keeps more jobs alive than there are lanes, and sorts their points.
  for (const Index jobs : {200, 3000}) {
    Squares squares(jobs, 1);
    std::latch all_begun(kThreads);
    squares.before_call = [&](Index calls) {
      if (calls == 0) all_begun.arrive_and_wait();
    };
    squares.run();
    squares.check_sums();
  }
}

TEST_CASE("a lone job shares its slow points with the other threads") {
  Squares squares(1, 500);
  squares.before_call = [](Index /*calls*/) { std::this_thread::sleep_for(1ms); };
  squares.run();
  squares.check_sums();
  CHECK(squares.busy_evaluators > 1);
  CHECK(squares.busy_evaluators <= kThreads);
}

TEST_CASE("an exception in another thread ends the run early, and reaches the caller") {
  for (const auto& [jobs, points] : {std::pair(100000, 1), std::pair(1, 100000)}) {
    Squares squares(jobs, points);
    squares.before_call = [caller = std::this_thread::get_id()](Index /*calls*/) {
      if (std::this_thread::get_id() != caller) throw std::range_error("in a thread");
      std::this_thread::sleep_for(1ms);
    };
    CHECK_THROWS_WITH_AS(squares.run(), "in a thread", std::range_error);
    CHECK(squares.sums.back() == 0);
  }
}

TEST_CASE("the poll runs on the calling thread, and what it throws ends the run") {
  Squares squares(100000, 1);
  squares.before_call = [](Index /*calls*/) { std::this_thread::sleep_for(1ms); };
  const auto poll = [caller = std::this_thread::get_id()](Index /*done*/) {
    CHECK(std::this_thread::get_id() == caller);
    throw std::range_error("interrupted");
  };
  CHECK_THROWS_WITH_AS(squares.run(poll), "interrupted", std::range_error);
  CHECK(squares.sums.back() == 0);
}

}  // namespace
}  // namespace pyident
