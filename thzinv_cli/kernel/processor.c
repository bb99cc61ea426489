/* For library.py: whether this processor, and its operating system, can run the build that uses AVX2 and FMA. */
#include "call.h"

#ifdef __x86_64__
#include <cpuid.h>

EXPORT int has_avx2(void) {
    unsigned a, b, c, d, wanted = bit_FMA | bit_OSXSAVE | bit_AVX;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & wanted) != wanted) return 0;
    /* The system must save the wide registers. */
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    return (a & 6) == 6 && __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & bit_AVX2);
}
#else
EXPORT int has_avx2(void) { return 0; }
#endif
