#include "sweeps.h"

namespace torchglasso {

template std::unique_ptr<Task<double>> make_task(std::unique_ptr<Block<double>>, Rows<double>,
                                                 Start<double>, Settings);

}  // namespace torchglasso
