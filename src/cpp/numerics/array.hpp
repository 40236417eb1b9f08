// An array that crosses between the core and its caller without a copy. Copies share the values.
#pragma once

#include <functional>
#include <memory>
#include <numeric>
#include <span>

#include "numerics/lanes.hpp"

namespace pyident {

// The last index runs fastest.
template <class T>
class Array : public std::span<T> {
 public:
  using Shape = std::vector<Index>;

  Array() = default;
  Array(const Shape& shape, T value) : Array(shape, std::make_shared<T[]>(size(shape), value)) {}
  Array(Shape shape, std::shared_ptr<T[]> values)
      : std::span<T>(values.get(), size(shape)),
        shape_(std::move(shape)),
        owner_(std::move(values)) {}

  using std::span<T>::size;
  [[nodiscard]] const Shape& shape() const { return shape_; }
  [[nodiscard]] const std::shared_ptr<T[]>& owner() const { return owner_; }

  // Row `index`, of `width` values. An array with only one row, or none, has the same for all.
  [[nodiscard]] std::span<T> row(Index index, Index width) const {
    return std::ssize(*this) <= width ? std::span<T>(*this) : this->subspan(index * width, width);
  }

 private:
  static std::size_t size(const Shape& shape) {
    return std::accumulate(shape.begin(), shape.end(), Index{1}, std::multiplies());
  }

  Shape shape_ = {0};
  std::shared_ptr<T[]> owner_;
};

}  // namespace pyident
