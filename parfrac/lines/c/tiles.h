/* A tile is LANES lines side by side, with a vector for each place along them. */

#if LANES == 1
typedef REAL NAME(vector);
#else
typedef REAL NAME(vector) __attribute__((vector_size(LANES * sizeof(REAL))));
typedef INTEGER NAME(picks) __attribute__((vector_size(LANES * sizeof(REAL))));
#endif
#define vec NAME(vector)

#if LANES == 2
#define ZIP(o) o, o + 2
#elif LANES == 4
#define ZIP(o) o, o + 4, o + 1, o + 5
#elif LANES == 8
#define ZIP(o) o, o + 8, o + 1, o + 9, o + 2, o + 10, o + 3, o + 11
#elif LANES == 16
#define ZIP(o) o, o + 16, o + 1, o + 17, o + 2, o + 18, o + 3, o + 19, \
    o + 4, o + 20, o + 5, o + 21, o + 6, o + 22, o + 7, o + 23
#endif

#if defined(__clang__)
#define ZIPPED(a, b, o) __builtin_shufflevector(a, b, ZIP(o))
#else
#define ZIPPED(a, b, o) __builtin_shuffle(a, b, (NAME(picks)){ZIP(o)})
#endif

typedef struct {
    ptrdiff_t slow[LANES], fast[LANES];
} NAME(tile_type);
#define Tile NAME(tile_type)

/* Tiles keep to one slow index if they fit there. The last of a run overlaps the one before. */
INLINE ptrdiff_t NAME(run_of)(const Lines *lines) {
    return lines->fast >= LANES ? lines->fast : lines->fast * lines->slow;
}

INLINE ptrdiff_t NAME(tile_count)(const Lines *lines) {
    ptrdiff_t run = NAME(run_of)(lines);
    return run ? lines->slow * lines->fast / run * ((run + LANES - 1) / LANES) : 0;
}

INLINE Tile NAME(tile_at)(const Lines *lines, ptrdiff_t number) {
    ptrdiff_t run = NAME(run_of)(lines), each = (run + LANES - 1) / LANES;
    ptrdiff_t first = number % each * LANES, slow = number / each;
    if (first + LANES > run) first = run >= LANES ? run - LANES : 0;
    Tile tile;
    for (int lane = 0; lane < LANES; lane++) {
        ptrdiff_t line = first + lane < run ? first + lane : run - 1;
        tile.slow[lane] = run == lines->fast ? slow : line / lines->fast;
        tile.fast[lane] = run == lines->fast ? line : line % lines->fast;
    }
    return tile;
}

INLINE char *NAME(start_of)(const Lines *lines, const Tile *tile, int lane) {
    return lines->data + tile->slow[lane] * lines->slow_stride + tile->fast[lane] * lines->fast_stride;
}

INLINE void NAME(transpose)(vec *block) {
#if LANES > 1
    UNROLLED for (int round = 1; round < LANES; round *= 2) {
        vec zipped[LANES];
        UNROLLED for (int i = 0; i < LANES / 2; i++) {
            zipped[2 * i] = ZIPPED(block[i], block[i + LANES / 2], 0);
            zipped[2 * i + 1] = ZIPPED(block[i], block[i + LANES / 2], LANES / 2);
        }
        UNROLLED for (int i = 0; i < LANES; i++) block[i] = zipped[i];
    }
#else
    (void)block;
#endif
}

INLINE void NAME(copy)(void *in_tile, void *in_array, size_t bytes, int is_stored) {
    memcpy(is_stored ? in_array : in_tile, is_stored ? in_tile : in_array, bytes);
}

/* Between an array and a tile's first `count` vectors, by the quickest way that the strides allow. */
INLINE void NAME(move)(const Lines *lines, const Tile *tile, vec *values, ptrdiff_t count, int is_stored) {
    char *starts[LANES];
    const ptrdiff_t stride = lines->place_stride, size = sizeof(REAL);
    int is_native = lines->itemsize == size, are_adjacent = is_native, are_one = is_native && !is_stored;
    for (int lane = 0; lane < LANES; lane++) {
        starts[lane] = NAME(start_of)(lines, tile, lane);
        are_adjacent &= starts[lane] == starts[0] + lane * size;
        are_one &= starts[lane] == starts[0];
    }
    if (are_adjacent) {
        for (ptrdiff_t i = 0; i < count; i++)
            NAME(copy)(values + i, starts[0] + i * stride, sizeof(vec), is_stored);
    } else if (are_one) {
        for (ptrdiff_t i = 0; i < count; i++) values[i] = *(REAL *)(starts[0] + i * stride) - (vec){0};
    } else if (is_native && stride == size && count >= LANES) {
        for (ptrdiff_t next = 0; next < count; next += LANES) {
            ptrdiff_t i = next + LANES > count ? count - LANES : next;
            vec block[LANES];
            UNROLLED for (int lane = 0; lane < LANES; lane++)
                memcpy(block + lane, is_stored ? (char *)(values + i + lane) : starts[lane] + i * size, sizeof(vec));
            NAME(transpose)(block);
            UNROLLED for (int lane = 0; lane < LANES; lane++)
                memcpy(is_stored ? starts[lane] + i * size : (char *)(values + i + lane), block + lane, sizeof(vec));
        }
    } else {
        for (ptrdiff_t i = 0; i < count; i++) {
            REAL *row = (REAL *)(values + i);
            for (int lane = 0; lane < LANES; lane++) {
                void *at = starts[lane] + i * stride;
                if (is_stored && lines->itemsize == 4) *(float *)at = (float)row[lane];
                else if (is_stored) *(double *)at = row[lane];
                else row[lane] = lines->itemsize == 4 ? *(float *)at : (REAL) * (double *)at;
            }
        }
    }
}

static void NAME(gather)(const Lines *lines, const Tile *tile, vec *values, ptrdiff_t count) {
    NAME(move)(lines, tile, values, count, 0);
}

static void NAME(scatter)(const Lines *lines, const Tile *tile, vec *values, ptrdiff_t count) {
    NAME(move)(lines, tile, values, count, 1);
}

/* The memory of a tile, as one cache line for each place, so that a loop can ask for it early.
   A vector may straddle two, of which the tile before it has brought in one. */
typedef struct {
    uintptr_t start;
    ptrdiff_t stride;
} NAME(ahead_type);
#define Ahead NAME(ahead_type)

INLINE Ahead NAME(ahead)(const Lines *lines, const Tile *tile, int is_falling) {
    int is_along = lines->place_stride == lines->itemsize;
    return (Ahead){(uintptr_t)NAME(start_of)(lines, tile, is_along || is_falling ? 0 : LANES - 1),
                   is_along ? LANES * lines->itemsize : lines->place_stride};
}

INLINE void NAME(prefetch)(Ahead ahead, ptrdiff_t place) {
    __builtin_prefetch((const void *)(ahead.start + (uintptr_t)(place * ahead.stride)), 0, 2);
}
