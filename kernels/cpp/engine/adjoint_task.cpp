// The adjoints' loops: iterate until an estimate suggests a small error, and then measure that.
#include "adjoint_task.h"

#include "../solvers/adjoint.h"
#include "../solvers/zeros_adjoint.h"
#include "trend.h"

namespace torchglasso {

template <class T>
class AdjointLoop : public AdjointTask {
 public:
  AdjointLoop(const Support& support, Rows<T> W, std::vector<T> G, AdjointSettings settings)
      : support_(support),
        settings_(settings),
        sweeps_(support, W, std::move(G), settings.workers) {}

  void advance(Clock::time_point deadline) override {
    while (status == Status::kRunning) {
      change_ += sweeps_.update(part_++);
      if (part_ == sweeps_.parts()) end_sweep();
      if (Clock::now() > deadline) return;
    }
  }

 private:
  void end_sweep() {
    const double change = std::exchange(change_, 0.0);
    const double contraction = trend_.observe(change);
    part_ = 0, ++count_;
    sweeps_.adapt(contraction);

    // The error is what is left of a geometric series, at the worse of the last two rates. Where
    // rounding has stopped the series, it is of the size of a step.
    const double own_rate = count_ == 1 ? 0 : std::sqrt(contraction);
    const double rate = std::max(own_rate, std::exchange(last_rate_, own_rate));
    const double step = std::sqrt(change / sweeps_.squared_norm());
    const bool close = count_ > 1 && rate < 1 && step * rate / (1 - rate) <= aim_;
    const bool idle = trend_.idle >= 2 || step < 2 * std::numeric_limits<T>::epsilon();
    if ((close || (idle && step <= settings_.slack * aim_)) && try_to_finish()) return;
    const bool gives_up = trend_.since_tenfold >= settings_.patience ||
                          (trend_.is_idle<T>() && sizeof(T) == sizeof(float));
    if (gives_up || count_ >= settings_.max_sweeps || !std::isfinite(step))
      status = Status::kStalled;
  }

  // Sweeps that crawl along a narrow valley make small steps, far from the answer.
  bool try_to_finish() {
    std::vector<T> V = sweeps_.solution();
    support_.for_each_pair([&](int, int, int64_t upper, int64_t lower) {
      V[upper] = V[lower] = (V[upper] + V[lower]) / 2;
    });
    const double excess = sweeps_.error_of(V) / (settings_.slack * settings_.rtol);
    if (!(excess <= 1)) {
      aim_ /= 2 * excess;
      return false;
    }
    solution.assign(V.begin(), V.end());
    status = Status::kConverged;
    return true;
  }

  const Support& support_;
  const AdjointSettings settings_;
  AdjointSweeps<T> sweeps_;

  int part_ = 0;
  int64_t count_ = 0;  // Of sweeps.
  double change_ = 0;  // So far in this sweep.
  double last_rate_ = 0;
  double aim_ = settings_.rtol;  // The estimate at which the error is next measured.
  Trend trend_;
};

template <class T>
class ZerosLoop : public AdjointTask {
 public:
  ZerosLoop(const Square<T>& precision, Rows<T> W, Square<T> weights, Square<T> G,
            AdjointSettings settings)
      : settings_(settings),
        left_(std::min<int64_t>(settings.max_sweeps, 30 * precision.size)),
        system_(precision, W, std::move(weights), std::move(G), settings.workers) {}

  void advance(Clock::time_point deadline) override {
    while (status == Status::kRunning) {
      if (!(left_-- > 0 && system_.step(aim_))) try_to_finish();
      if (left_ % 8 == 0 && Clock::now() > deadline) return;
    }
  }

 private:
  void try_to_finish() {
    const double delta = measure(system_.finish(), 0).delta;
    const double excess = delta / std::sqrt(system_.energy()) / (settings_.slack * settings_.rtol);
    if (excess <= 1) {
      const Square<T>& V = system_.solution();
      solution.reserve(V.size * size_t(V.size));
      for (int i = 0; i < V.size; ++i) solution.insert(solution.end(), V[i], V[i] + V.size);
      status = Status::kConverged;
    } else if (excess < 0.7 * last_excess_ && left_ > 0) {
      aim_ /= 2 * excess;
      last_excess_ = excess;
      system_.resume();
    } else {
      status = Status::kStalled;
    }
  }

  const AdjointSettings settings_;
  int64_t left_;  // Of its iterations.
  ZerosAdjoint<Square<T>> system_;
  double aim_ = settings_.rtol;  // The estimate at which the error is next measured.
  double last_excess_ = std::numeric_limits<double>::infinity();
};

template <class T>
std::unique_ptr<AdjointTask> make_zeros_task(const Square<T>& precision, Rows<T> W,
                                             Square<T> weights, Square<T> G,
                                             AdjointSettings settings) {
  return std::make_unique<ZerosLoop<T>>(precision, W, std::move(weights), std::move(G), settings);
}

template <class T>
std::unique_ptr<AdjointTask> make_adjoint_task(const Support& support, Rows<T> W, std::vector<T> G,
                                               AdjointSettings settings) {
  return std::make_unique<AdjointLoop<T>>(support, W, std::move(G), settings);
}

template std::unique_ptr<AdjointTask> make_adjoint_task(const Support&, Rows<float>,
                                                        std::vector<float>, AdjointSettings);
template std::unique_ptr<AdjointTask> make_adjoint_task(const Support&, Rows<double>,
                                                        std::vector<double>, AdjointSettings);
template std::unique_ptr<AdjointTask> make_zeros_task(const Square<float>&, Rows<float>,
                                                      Square<float>, Square<float>,
                                                      AdjointSettings);
template std::unique_ptr<AdjointTask> make_zeros_task(const Square<double>&, Rows<double>,
                                                      Square<double>, Square<double>,
                                                      AdjointSettings);

}  // namespace torchglasso
