/* What the loops are given. lines/recurrence.py and lines/sweeps.py give the meaning of it all. */

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 24")
#define PARTLY_UNROLLED _Pragma("GCC unroll 4")
/* Not a round number, so that arrays of this many vectors fall into different cache sets. */
#define MOST_STATES 165

/* An array indexed [place, slow, fast], with strides in bytes. A size of 1 has a stride of 0. */
typedef struct {
    char *data;
    ptrdiff_t places, slow, fast;
    ptrdiff_t place_stride, slow_stride, fast_stride;
    ptrdiff_t itemsize;
} Lines;

/* The columns of a row that involve no state. */
enum { LOWER, DIAGONAL, UPPER, BEFORE, AFTER, COLUMNS };
/* The tables that a row's kind selects, each with a value for every state. */
enum { DECAY, FEED, WALL_FEED, TABLES };
enum { NO_WALL = 99, ANY_FACE = -1 };

/* Rows first to stop gain weights times array[row + offset], and times walls[row + wall].
   They are sorted by column, and those for the states come in pairs, for a row's two faces. */
typedef struct {
    int array, offset, wall, face, column; /* a column of COLUMNS stands for all the states */
    ptrdiff_t first, stop;
    const double *weights; /* indexed [row - first], or [kind, state] */
} Entry;

typedef struct {
    ptrdiff_t size;
    int lower, upper; /* how many states run up the line, and how many down */
    int kind_count;
    const int32_t *kinds;
    const double *tables; /* indexed [kind, table, state] */
    const Lines *arrays;
    int array_count, walls; /* the index of the array that is 1 at each wall, or -1 */
    const Entry *entries;
    int entry_count;
} System;

/* The arrays of one call. Those that it does not use have no data. */
typedef struct {
    Lines values, out;
    Lines fluxes;   /* through the low and the high end */
    Lines doubtful; /* not 0 for a line with a bad pivot */
    ptrdiff_t flux_rows[2];
    int keeps_water; /* whether BEFORE equals AFTER */
    double *factors; /* of a single line, indexed [row, 3 + 2 lower + upper] */
} Stage;

typedef struct {
    Lines values, out, left, right;
    const void *forward, *backward, *shifts;
    int lower, upper;
    double scale;
} Sweep;

/* Each returns 0, or -1 if it found no memory. */
typedef struct {
    const char *name;
    int (*solve)(const System *, const Stage *);
    int (*multiply)(const System *, const Stage *);
    int (*sweep)(const Sweep *);
    int (*sweep_single)(const Sweep *);
} Loops;

static void *aligned_room(size_t bytes) { return aligned_alloc(64, (bytes / 64 + 1) * 64); }
