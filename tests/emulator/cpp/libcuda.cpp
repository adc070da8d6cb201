// Stands in for libcuda.so.1: the calls that Triton makes of the driver, and ours from Python.
#include <cuda.h>

#include "arithmetic.h"
#include "machine.h"
#include "transfers.h"

namespace {

const Table& opcodes() {
  static const Table table = [] {
    Table table{{"bra", {nullptr, Flow::kBranch}},
                {"ret", {nullptr, Flow::kReturn}},
                {"bar", {nullptr, Flow::kBarrier}},
                {"bar.warp", {[](const Instruction&, Warp&, Lanes) {}, Flow::kCollective}}};
    define_arithmetic(table);
    define_transfers(table);
    return table;
  }();
  return table;
}

// What the next launch runs. The driver is handed only machine code and bare pointers.
struct Staged {
  const Kernel* kernel = nullptr;
  std::span<const Region> tensors;
  Report* report;
} staged;

Machine machine;
int handle;  // Contexts, modules and functions need only be other than null.

template <class T, class Value>
CUresult answer(T* into, Value value) {
  *into = T(value);
  return CUDA_SUCCESS;
}

}  // namespace

extern "C" {

const Opcode* emulator_opcode(const char* name) {
  const auto found = opcodes().find(name);
  return found == opcodes().end() ? nullptr : &found->second;
}

// ptx.py says what the rows hold, and keeps all these arrays alive.
Kernel* emulator_load(const Opcode** kinds, const int* rows, int count, const int* parameter_sizes,
                      int parameters, const u64* constants, int n_constants, int registers,
                      s64* executed) {
  auto* kernel = new Kernel{{},
                            {parameter_sizes, size_t(parameters)},
                            {constants, size_t(n_constants)},
                            registers,
                            executed};
  for (int k = 0; k < count; ++k) {
    const std::span<const int> out(rows + 6, rows[4]), in(out.data() + out.size(), rows[5]);
    kernel->code.push_back({*kinds[k], rows[0], rows[1] != 0, rows[2] != 0, rows[3], out, in});
    rows = in.data() + in.size();
  }
  return kernel;
}

void emulator_stage(const Kernel* kernel, const Region* tensors, int count, s64 most_instructions,
                    Report* report) {
  staged = {kernel, {tensors, size_t(count)}, report};
  machine.most_instructions = most_instructions;
}

// As on a GPU, a fault in the kernel is not the launch's failure, and is read afterwards.
CUresult cuLaunchKernelEx(const CUlaunchConfig* config, CUfunction, void** parameters, void**) {
  if (!staged.kernel) return CUDA_SUCCESS;
  if (config->gridDimX > INT_MAX || std::max(config->gridDimY, config->gridDimZ) > 65535) {
    return CUDA_ERROR_INVALID_VALUE;
  }
  const Launch launch{{config->gridDimX, config->gridDimY, config->gridDimZ},
                      int(config->blockDimX / kLanes),
                      int(config->sharedMemBytes),
                      parameters,
                      staged.tensors};
  *staged.report = machine.run(*std::exchange(staged.kernel, nullptr), launch);
  return CUDA_SUCCESS;
}

CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute attribute, CUdevice) {
  switch (attribute) {
    case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN:
    case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_MULTIPROCESSOR:
      return answer(value, 99 * 1024);  // The least of the cards that Triton supports.
    case CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT:
      return answer(value, 108);  // An A100's.
    case CU_DEVICE_ATTRIBUTE_WARP_SIZE:
      return answer(value, kLanes);
    default:
      return answer(value, 0);
  }
}

CUresult cuFuncGetAttribute(int* value, CUfunction_attribute attribute, CUfunction) {
  return answer(value, attribute == CU_FUNC_ATTRIBUTE_MAX_THREADS_PER_BLOCK ? 1024 : 0);
}

// The host's memory passes for the device's.
CUresult cuPointerGetAttribute(void* value, CUpointer_attribute, CUdeviceptr pointer) {
  return answer(static_cast<CUdeviceptr*>(value), pointer);
}

CUresult cuGetErrorString(CUresult, const char** text) { return answer(text, "invalid launch"); }
CUresult cuDriverGetVersion(int* version) { return answer(version, CUDA_VERSION); }
CUresult cuDeviceGet(CUdevice* device, int) { return answer(device, 0); }
CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice) { return answer(context, &handle); }
CUresult cuCtxGetCurrent(CUcontext* context) { return answer(context, &handle); }
CUresult cuCtxSetCurrent(CUcontext) { return CUDA_SUCCESS; }
CUresult cuCtxGetDevice(CUdevice* device) { return answer(device, 0); }
CUresult cuCtxGetLimit(size_t* limit, CUlimit) { return answer(limit, 0); }
CUresult cuCtxSetLimit(CUlimit, size_t) { return CUDA_SUCCESS; }
CUresult cuStreamIsCapturing(CUstream, CUstreamCaptureStatus* status) { return answer(status, 0); }
CUresult cuModuleLoadData(CUmodule* module, const void*) { return answer(module, &handle); }
CUresult cuModuleGetFunction(CUfunction* f, CUmodule, const char*) { return answer(f, &handle); }
CUresult cuModuleUnload(CUmodule) { return CUDA_SUCCESS; }
CUresult cuFuncSetAttribute(CUfunction, CUfunction_attribute, int) { return CUDA_SUCCESS; }
CUresult cuFuncSetCacheConfig(CUfunction, CUfunc_cache) { return CUDA_SUCCESS; }
}
