// Counts the bytes of device memory that a launch loads and stores, each address once.
// The shim is compiled with -fsanitize=thread, whose hooks see every access, and linked to these.
#include <unordered_map>

// Stacks, shared memory and the shim's own state all lie within this library's image.
extern "C" char __ehdr_start, _end;
static std::unordered_map<const char*, int> touched[2];

static void touch(int kind, const void* address, int size) {
    const char* at = static_cast<const char*>(address);
    if (at < &__ehdr_start || at >= &_end) touched[kind][at] = size;
}

#define HOOKS(size)                                                \
    void __tsan_read##size(void* at) { touch(0, at, size); }       \
    void __tsan_write##size(void* at) { touch(1, at, size); }

extern "C" {
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
void __tsan_read_range(void* at, long size) { touch(0, at, size); }
void __tsan_write_range(void* at, long size) { touch(1, at, size); }
void __tsan_init() {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit() {}

long take_bytes() {
    long bytes = 0;
    for (auto& kind : touched) {
        for (auto& item : kind) bytes += item.second;
        kind.clear();
    }
    return bytes;
}
}
