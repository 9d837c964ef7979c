// A stand-in for libcuda.so.1, which the real cuda.bindings loads. fake_driver.py builds it.
//
// It is stricter than a card. A misuse fails and is printed, new memory is full of NaNs and ends at
// a guard page, and uploads and fills happen only when something waits for their stream.

#include <dlfcn.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <future>
#include <map>
#include <mutex>
#include <string>
#include <vector>

namespace {

enum Status {
  SUCCESS = 0, INVALID_VALUE = 1, OUT_OF_MEMORY = 2, NOT_INITIALIZED = 3, NO_DEVICE = 100,
  INVALID_IMAGE = 200, INVALID_CONTEXT = 201, INVALID_HANDLE = 400, NOT_FOUND = 500, NOT_READY = 600
};

struct Card {  // It is also its own context and its own pool.
  size_t outside_pool = 0, pool_reserved = 0, pool_used = 0, pool_threshold = 0;
  int failure = SUCCESS;  // As on a card, a kernel's failure spoils the context.
};
struct Stream {
  Card *card;
  std::shared_future<void> kernel;
  std::vector<std::function<void()>> pending;
};
struct Memory { Card *card; size_t size; char *mapping; size_t mapped; bool pooled, ready; };
struct Kernel { Card *card; void *library; void (*run)(long long *, unsigned, unsigned); };
struct Image { char magic[8]; long long architecture; char path[4096]; };
struct PoolProperties { int type, handle_types, location_type, location; };

const size_t POISONED_BYTES = 1 << 26;  // Beyond these, a huge allocation stays untouched.

// These are never destroyed, since a kernel may still be running when the process ends.
auto &mutex = *new std::mutex;
auto &memories = *new std::map<char *, Memory>;
auto &counts = *new std::map<std::string, long long>;
Card cards[16];
pid_t started_by = 0;
thread_local std::vector<Card *> contexts;
using Lock = std::unique_lock<std::mutex>;

long long setting(const char *name) {
  return atoll(getenv((std::string("FAKE_CUDA_") + name).c_str()));
}

int misuse(int status, const char *function, const char *problem) {
  fprintf(stderr, "fake driver: %s: %s\n", function, problem);
  return status;
}

void require_unforked() {
  if (started_by && started_by != getpid()) {
    fputs("fake driver: called after a fork\n", stderr);
    abort();
  }
}

#define REQUIRE(condition, status, problem) if (!(condition)) return misuse(status, __func__, problem)
#define STARTED \
  require_unforked(); \
  Lock lock(mutex); \
  counts[__func__]++; \
  REQUIRE(started_by, NOT_INITIALIZED, "no cuInit")
#define IN_CONTEXT \
  STARTED; \
  REQUIRE(!contexts.empty(), INVALID_CONTEXT, "no current context"); \
  Card *card = contexts.back(); \
  if (card->failure) return card->failure
#define ON_STREAM \
  IN_CONTEXT; \
  REQUIRE(stream && stream->card == card, INVALID_HANDLE, "not a stream of this context")
#define REQUIRE_MEMORY(address, size) \
  REQUIRE(is_usable(card, address, size), INVALID_VALUE, "not within an allocation on this card")

bool is_usable(Card *card, char *address, size_t size) {
  auto next = memories.upper_bound(address);
  if (next == memories.begin()) return false;
  auto &[start, memory] = *--next;
  return memory.card == card && memory.ready && address + size <= start + memory.size;
}

size_t free_bytes(Card *card) { return setting("MEMORY") - card->outside_pool - card->pool_reserved; }

void trim(Card *card, size_t keep) {
  card->pool_reserved = std::max(card->pool_used, std::min(card->pool_reserved, keep));
}

char *new_memory(Card *card, size_t size, bool pooled) {
  size_t page = getpagesize(), usable = (size + page - 1) / page * page;
  int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
  char *mapping = (char *)mmap(nullptr, usable + page, PROT_READ | PROT_WRITE, flags, -1, 0);
  mprotect(mapping + usable, page, PROT_NONE);
  char *address = mapping + usable - (size + 7) / 8 * 8;
  memset(address, 0xFF, std::min(size, POISONED_BYTES));
  memories[address] = {card, size, mapping, usable + page, pooled, !pooled};
  counts["allocations"]++;
  return address;
}

int release(Card *card, char *address, bool pooled) {
  auto entry = memories.find(address);
  REQUIRE(entry != memories.end(), INVALID_VALUE, "not allocated, or freed twice");
  Memory memory = entry->second;
  REQUIRE(memory.card == card && memory.pooled == pooled, INVALID_VALUE, "allocated elsewhere");
  (pooled ? card->pool_used : card->outside_pool) -= memory.size;
  munmap(memory.mapping, memory.mapped);
  memories.erase(entry);
  counts["allocations"]--;
  return SUCCESS;
}

int finish(Stream *stream, Lock &lock) {
  if (auto kernel = stream->kernel; kernel.valid()) {
    lock.unlock();
    kernel.wait();
    lock.lock();
  }
  for (auto &work : stream->pending) work();
  stream->pending.clear();
  return stream->card->failure;
}

}  // namespace

extern "C" {

// The calls so far of a function, or the "allocations" and "kernels" that exist now.
long long fake_count(const char *name) {
  Lock lock(mutex);
  return counts[name];
}

int cuInit(unsigned) {
  require_unforked();
  if (int status = setting("INIT_STATUS")) return status;
  if (!setting("CARDS")) return NO_DEVICE;
  started_by = getpid();
  return SUCCESS;
}

int cuDriverGetVersion(int *version) { *version = setting("VERSION"); return SUCCESS; }
int cuDeviceGetCount(int *count) { STARTED; *count = setting("CARDS"); return SUCCESS; }
int cuDeviceTotalMem(size_t *bytes, int) { STARTED; *bytes = setting("MEMORY"); return SUCCESS; }

int cuDeviceGet(int *device, int ordinal) {
  STARTED;
  REQUIRE(0 <= ordinal && ordinal < setting("CARDS"), INVALID_VALUE, "no such card");
  *device = ordinal;
  return SUCCESS;
}

int cuDeviceGetName(char *name, int length, int) {
  STARTED;
  snprintf(name, length, "Fake card");
  return SUCCESS;
}

int cuDeviceGetAttribute(int *value, int attribute, int) {
  STARTED;
  std::map<int, long long> known = {
    {16, setting("MULTIPROCESSORS")}, {17, setting("WATCHDOG")}, {115, setting("POOLS")},
    {75, setting("ARCHITECTURE") / 10}, {76, setting("ARCHITECTURE") % 10}};
  REQUIRE(known.count(attribute), INVALID_VALUE, "an attribute that the fake lacks");
  *value = known[attribute];
  return SUCCESS;
}

int cuDevicePrimaryCtxRetain(Card **context, int device) {
  STARTED;
  *context = &cards[device];
  return SUCCESS;
}

int cuCtxPushCurrent(Card *context) { STARTED; contexts.push_back(context); return SUCCESS; }
int cuCtxGetCurrent(Card **context) {
  STARTED;
  *context = contexts.empty() ? nullptr : contexts.back();
  return SUCCESS;
}

int cuCtxPopCurrent(Card **context) {
  STARTED;
  REQUIRE(!contexts.empty(), INVALID_CONTEXT, "no current context");
  *context = contexts.back();
  contexts.pop_back();
  return SUCCESS;
}

int cuStreamCreate(Stream **stream, unsigned flags) {
  IN_CONTEXT;
  REQUIRE(flags == 1, INVALID_VALUE, "the stream would wait for the default one");
  *stream = new Stream{card, {}, {}};
  return SUCCESS;
}

int cuStreamSynchronize(Stream *stream) {
  ON_STREAM;
  trim(card, card->pool_threshold);
  return finish(stream, lock);
}

int cuStreamQuery(Stream *stream) {
  ON_STREAM;
  auto &kernel = stream->kernel;
  if (kernel.valid() && kernel.wait_for(std::chrono::seconds(0)) != std::future_status::ready)
    return NOT_READY;
  return finish(stream, lock);
}

int cuMemGetInfo(size_t *free, size_t *total) {
  IN_CONTEXT;
  *free = free_bytes(card);
  *total = setting("MEMORY");
  return SUCCESS;
}

int cuMemAlloc(char **address, size_t size) {
  IN_CONTEXT;
  REQUIRE(size, INVALID_VALUE, "no bytes");
  if (size > free_bytes(card)) trim(card, 0);
  if (size > free_bytes(card)) return OUT_OF_MEMORY;
  card->outside_pool += size;
  *address = new_memory(card, size, false);
  return SUCCESS;
}

int cuMemFree(char *address) { IN_CONTEXT; return release(card, address, false); }
int cuMemFreeAsync(char *address, Stream *stream) { ON_STREAM; return release(card, address, true); }
int cuMemPoolTrimTo(Card *pool, size_t keep) { STARTED; trim(pool, keep); return SUCCESS; }

int cuMemPoolCreate(Card **pool, PoolProperties *wanted) {
  STARTED;
  REQUIRE(setting("POOLS"), INVALID_VALUE, "the card has no pools");
  REQUIRE(wanted->type == 1 && wanted->location_type == 1, INVALID_VALUE, "not a card's memory");
  *pool = &cards[wanted->location];
  return SUCCESS;
}

int cuMemPoolSetAttribute(Card *pool, int attribute, size_t *value) {
  STARTED;
  REQUIRE(attribute == 4, INVALID_VALUE, "an attribute that the fake lacks");
  pool->pool_threshold = *value;
  return SUCCESS;
}

int cuMemPoolGetAttribute(Card *pool, int attribute, size_t *value) {
  STARTED;
  REQUIRE(attribute == 5 || attribute == 7, INVALID_VALUE, "an attribute that the fake lacks");
  *value = attribute == 5 ? pool->pool_reserved : pool->pool_used;
  return SUCCESS;
}

int cuMemAllocFromPoolAsync(char **address, size_t size, Card *pool, Stream *stream) {
  ON_STREAM;
  REQUIRE(size && pool == card, INVALID_VALUE, "no bytes, or another card's pool");
  if (card->pool_used + size > card->pool_reserved + free_bytes(card)) return OUT_OF_MEMORY;
  card->pool_used += size;
  card->pool_reserved = std::max(card->pool_reserved, card->pool_used);
  char *start = *address = new_memory(card, size, true);
  stream->pending.push_back([start] { memories.at(start).ready = true; });
  return SUCCESS;
}

int cuMemcpyHtoDAsync(char *target, const char *source, size_t size, Stream *stream) {
  ON_STREAM;
  REQUIRE_MEMORY(target, size);
  stream->pending.push_back([=, copy = std::string(source, size)] { copy.copy(target, size); });
  return SUCCESS;
}

int cuMemcpyDtoHAsync(char *target, char *source, size_t size, Stream *stream) {
  ON_STREAM;
  REQUIRE_MEMORY(source, size);
  stream->pending.push_back([=] { memcpy(target, source, size); });
  return SUCCESS;
}

int cuMemsetD8Async(char *target, unsigned char byte, size_t size, Stream *stream) {
  ON_STREAM;
  REQUIRE_MEMORY(target, size);
  stream->pending.push_back([=] { memset(target, byte, size); });
  return SUCCESS;
}

int cuModuleLoadData(Kernel **module, const Image *image) {
  IN_CONTEXT;
  if (strncmp(image->magic, "FAKECUDA", 8) || image->architecture != setting("ARCHITECTURE"))
    return INVALID_IMAGE;
  void *library = dlopen(image->path, RTLD_NOW);
  REQUIRE(library, INVALID_IMAGE, "the library does not load");
  *module = new Kernel{card, library, (decltype(Kernel::run))dlsym(library, "fake_run")};
  return SUCCESS;
}

int cuModuleGetFunction(Kernel **kernel, Kernel *module, const char *name) {
  IN_CONTEXT;
  REQUIRE(dlsym(module->library, name), NOT_FOUND, "no such kernel");
  *kernel = module;
  return SUCCESS;
}

int cuLaunchKernel(Kernel *kernel, unsigned blocks, unsigned grid_y, unsigned grid_z,
                   unsigned threads, unsigned block_y, unsigned block_z, unsigned, Stream *stream,
                   long long **parameters, void **extra) {
  ON_STREAM;
  REQUIRE(kernel->card == card, INVALID_HANDLE, "loaded in another context");
  REQUIRE(blocks && blocks < 1u << 31 && threads && threads <= 1024, INVALID_VALUE, "bad size");
  REQUIRE(grid_y * grid_z * block_y * block_z == 1 && !extra, INVALID_VALUE, "the fake lacks this");
  std::vector<long long> arguments = {*parameters[0], *parameters[1], *parameters[2]};
  REQUIRE_MEMORY((char *)arguments[0], 1);
  REQUIRE_MEMORY((char *)arguments[2], sizeof(int));
  finish(stream, lock);
  counts["kernels"]++;
  int failure = setting("LAUNCH_STATUS");
  stream->kernel = std::async(std::launch::async, [=]() mutable {
    if (!failure) kernel->run(arguments.data(), blocks, threads);
    Lock ending(mutex);
    if (failure) card->failure = failure;
    counts["kernels"]--;
  });
  return SUCCESS;
}

// cuda.bindings finds every function through this one, by its name without a version.
int cuGetProcAddress_v2(const char *name, void **function, int, unsigned long long, int *result) {
  static void *self = dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD);
  *function = dlsym(self, name);
  if (result) *result = !*function;
  return SUCCESS;
}

}  // extern "C"
