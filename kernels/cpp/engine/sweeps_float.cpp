#include "sweeps.h"

namespace torchglasso {

template std::unique_ptr<Task<float, SparseMatrix<float>>> make_task(std::unique_ptr<Block<float>>,
                                                                     Rows<float>, Start<float>,
                                                                     Settings);
template std::unique_ptr<Task<float, DenseMatrix<float>>> make_task(std::unique_ptr<Block<float>>,
                                                                    Rows<float>, Start<float>,
                                                                    Settings);

}  // namespace torchglasso
