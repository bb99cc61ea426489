/* For library.py: whether this processor, and its operating system, can run the AVX2 build.
   That may use all of x86-64-v3, and a virtual machine can hide any part of it. */
#include "call.h"

#ifdef __x86_64__
#include <cpuid.h>

EXPORT int has_avx2(void) {
    unsigned a, b, c, d, basic = bit_FMA | bit_OSXSAVE | bit_AVX | bit_F16C | bit_MOVBE | bit_POPCNT | bit_SSE4_2;
    unsigned extended = bit_AVX2 | bit_BMI | bit_BMI2;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & basic) != basic) return 0;
    if (!__get_cpuid(0x80000001, &a, &b, &c, &d) || !(c & bit_LZCNT)) return 0;
    /* The system must save the wide registers. */
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    return (a & 6) == 6 && __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & extended) == extended;
}
#else
EXPORT int has_avx2(void) { return 0; }
#endif
