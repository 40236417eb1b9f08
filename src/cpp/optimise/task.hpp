// Searches are coroutines: they read as plain loops, and pause wherever they need the objective.
// That lets the scheduler fill the vector lanes from several searches at once.
#pragma once

#include <coroutine>
#include <exception>
#include <utility>

#include "objective/point.hpp"

namespace pyident {

// A coroutine that starts when it is awaited or resumed.
class [[nodiscard]] Task {
 public:
  struct promise_type {  // NOLINT(readability-identifier-naming): the language fixes this name.
    std::coroutine_handle<> caller = std::noop_coroutine();
    std::exception_ptr error;

    struct ReturnToCaller : std::suspend_always {
      static std::coroutine_handle<> await_suspend(
          std::coroutine_handle<promise_type> self) noexcept {
        return self.promise().caller;
      }
    };

    Task get_return_object() { return Task(Handle::from_promise(*this)); }
    std::suspend_always initial_suspend() noexcept { return {}; }
    ReturnToCaller final_suspend() noexcept { return {}; }
    void return_void() {}
    void unhandled_exception() { error = std::current_exception(); }
  };

  Task(Task&& other) noexcept : handle_(std::exchange(other.handle_, nullptr)) {}
  Task& operator=(Task&&) = delete;
  ~Task() {
    if (handle_) handle_.destroy();
  }

  [[nodiscard]] std::coroutine_handle<> handle() const { return handle_; }
  [[nodiscard]] bool await_ready() const { return handle_.done(); }
  std::coroutine_handle<> await_suspend(std::coroutine_handle<> caller) {
    handle_.promise().caller = caller;
    return handle_;
  }
  void await_resume() const {
    if (handle_.promise().error) std::rethrow_exception(handle_.promise().error);
  }

 private:
  using Handle = std::coroutine_handle<promise_type>;
  explicit Task(Handle handle) : handle_(handle) {}
  Handle handle_;
};

// Where one job leaves its questions: `co_await port.ask(points)`.
struct EvaluationPort {
  const DataSet* data = nullptr;
  IntegrationHints hints;
  Index step_ration = 0;    // for points that only explore or check; no search changes it
  bool idle_lanes = false;  // a few points at once cost no more than one
  std::span<Point> points;
  std::coroutine_handle<> waiting;

  struct Question : std::suspend_always {
    EvaluationPort* port;
    void await_suspend(std::coroutine_handle<> asker) const { port->waiting = asker; }
  };
  Question ask(std::span<Point> asked) {
    points = asked;
    return {{}, this};
  }
  Question ask(Point& point) { return ask({&point, 1}); }

  // Runs a task without the scheduler. `evaluate` answers a point, or returns false to end it.
  void serve(const Task& task, const std::function<bool(Point&)>& evaluate) {
    for (task.handle().resume(); waiting; std::exchange(waiting, nullptr).resume()) {
      for (Point& point : points) {
        if (!evaluate(point)) return;
      }
    }
    task.await_resume();
  }
};

}  // namespace pyident
