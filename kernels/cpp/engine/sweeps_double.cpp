#include "sweeps.h"

namespace torchglasso {

template std::unique_ptr<Task<double, SparseMatrix<double>>> make_task(
    std::unique_ptr<Block<double>>, Rows<double>, Start<double>, Settings);
template std::unique_ptr<Task<double, DenseMatrix<double>>> make_task(
    std::unique_ptr<Block<double>>, Rows<double>, Start<double>, Settings);

}  // namespace torchglasso
