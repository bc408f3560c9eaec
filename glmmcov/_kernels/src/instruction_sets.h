// The vector loops, compiled once for each instruction set, and the sets that this processor has.
#pragma once
#include <math.h>
#include <string.h>

#include <vector>

#include "tasks.h"

#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 32")
#define UNROLL_FEW _Pragma("GCC unroll 4")
#define PREFETCH __builtin_prefetch
#else
#define INLINE static inline
#define UNROLL
#define UNROLL_FEW
#define PREFETCH(address, writing, locality) ((void)0)
#endif

#define PRAGMA(text) _Pragma(#text)
#if defined(__clang__)
#define BEGIN_TARGET(features) PRAGMA(clang attribute push(__attribute__((target(features))), apply_to = function))
#define END_TARGET PRAGMA(clang attribute pop)
#else
#define BEGIN_TARGET(features) PRAGMA(GCC push_options) PRAGMA(GCC target(features))
#define END_TARGET PRAGMA(GCC pop_options)
#endif

// SSE2 on x86-64 and NEON on ARM. GLMMCOV_SCALAR builds what a compiler without vector types gets.
#if defined(__GNUC__) && !defined(GLMMCOV_SCALAR)
#define LANES 2
#else
#define LANES 1
#endif
#define SET baseline
#include "one_set.h"

#if defined(__GNUC__) && defined(__x86_64__) && !defined(_WIN32) && !defined(GLMMCOV_SCALAR)
#define HAS_WIDER_SETS
BEGIN_TARGET("avx2,fma")
#define LANES 4
#define SET avx2
#include "one_set.h"
END_TARGET

BEGIN_TARGET("avx2,fma,avx512f,avx512dq,avx512vl")
#define LANES 8
#define SET avx512
#include "one_set.h"
END_TARGET
#endif

// Returns the sets from the slowest to the fastest.
inline std::vector<const Loops*> available_sets() {
    std::vector<const Loops*> sets = {&baseline::loops};
#ifdef HAS_WIDER_SETS
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return sets;
    sets.push_back(&avx2::loops);
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
        sets.push_back(&avx512::loops);
#endif
    return sets;
}
