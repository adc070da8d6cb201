// The adjoint's loop: sweep, and estimate the error from how fast the changes fall.
#include "adjoint_task.h"

#include "../solvers/adjoint.h"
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
    const bool close = count_ > 1 && rate < 1 && step * rate / (1 - rate) <= settings_.rtol;
    const bool idle = trend_.idle >= 2 || step < 2 * std::numeric_limits<T>::epsilon();
    if (close || (idle && step <= settings_.slack * settings_.rtol)) return finish();
    const bool hopeless = trend_.since_tenfold >= settings_.patience ||
                          (trend_.is_idle<T>() && sizeof(T) == sizeof(float));
    if (hopeless || count_ >= settings_.max_sweeps || !std::isfinite(step))
      status = Status::kStalled;
  }

  void finish() {
    const std::vector<T>& V = sweeps_.solution();
    solution.resize(V.size());
    support_.for_each_pair([&](int, int, int64_t upper, int64_t lower) {
      solution[upper] = solution[lower] = (double(V[upper]) + V[lower]) / 2;
    });
    status = Status::kConverged;
  }

  const Support& support_;
  const AdjointSettings settings_;
  AdjointSweeps<T> sweeps_;

  int part_ = 0;
  int64_t count_ = 0;  // Of sweeps.
  double change_ = 0;  // So far in this sweep.
  double last_rate_ = 0;
  Trend trend_;
};

template <class T>
std::unique_ptr<AdjointTask> make_adjoint_task(const Support& support, Rows<T> W, std::vector<T> G,
                                               AdjointSettings settings) {
  return std::make_unique<AdjointLoop<T>>(support, W, std::move(G), settings);
}

template std::unique_ptr<AdjointTask> make_adjoint_task(const Support&, Rows<float>,
                                                        std::vector<float>, AdjointSettings);
template std::unique_ptr<AdjointTask> make_adjoint_task(const Support&, Rows<double>,
                                                        std::vector<double>, AdjointSettings);

}  // namespace torchglasso
