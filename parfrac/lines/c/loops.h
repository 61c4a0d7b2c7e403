/* All the loops for one instruction set, SET, whose REGISTERS hold WIDTH doubles. */

#define JOINED(name, set, precision) name##_##set##_##precision
#define NAMED(name, set, precision) JOINED(name, set, precision)
#define PRAGMA(text) _Pragma(#text)
#if WIDTH == 1 /* a lone line's states can go side by side instead */
#define SUM_ACROSS_STATES(sum) PRAGMA(omp simd reduction(+ : sum))
#else
#define SUM_ACROSS_STATES(sum)
#endif

#define NAME(name) NAMED(name, SET, double)
#define REAL double
#define INTEGER int64_t
#define LANES WIDTH
#include "tiles.h"

#include "shared.h"
#include "varying.h"
#undef NAME
#undef REAL
#undef INTEGER
#undef LANES
#undef ZIP

#define NAME(name) NAMED(name, SET, float)
#define REAL float
#define INTEGER int32_t
#if WIDTH == 1
#define LANES 1
#elif WIDTH == 2
#define LANES 4
#elif WIDTH == 4
#define LANES 8
#else
#define LANES 16
#endif
#include "tiles.h"

#include "shared.h"
#undef NAME
#undef REAL
#undef INTEGER
#undef LANES
#undef ZIP

static const Loops NAMED(loops, SET, all) = {LABEL, NAMED(solve, SET, double), NAMED(multiply, SET, double),
                                            NAMED(sweep, SET, double), NAMED(sweep, SET, float)};

#undef SUM_ACROSS_STATES
#undef SET
#undef LABEL
#undef WIDTH
#undef REGISTERS
#undef ROOT
