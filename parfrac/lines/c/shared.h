/* Lines that share one matrix: two sweeps with its factors. */

/* One sweep over one or two tiles, which lie `size` vectors apart. */
typedef struct {
    const REAL *table; /* a row holds a scale, a neighbour's weight, the states' outputs and their decays */
    ptrdiff_t size, step;
    const vec *in;
    vec *out;
    Ahead ahead[2];
} NAME(Pass);

INLINE void NAME(sweep_with)(const int count, int first, const int tiles, const NAME(Pass) *pass) {
    const REAL *table = pass->table;
    const ptrdiff_t size = pass->size, step = pass->step;
    const vec *in = pass->in + first * size;
    vec *out = pass->out + first * size, states[2][24], before[2];
    const Ahead ahead[2] = {pass->ahead[first], pass->ahead[1]};
    UNROLLED for (int t = 0; t < tiles; t++) {
        before[t] = (vec){0};
        UNROLLED for (int k = 0; k < count; k++) states[t][k] = (vec){0};
    }
    for (ptrdiff_t i = 0; i < size; i++, table += 2 + 2 * count, in += step, out += step) {
        /* Several sums, since a single one would wait for each of its terms in turn. */
        const int ways = tiles == 2 ? 2 : 3;
        vec sums[2][3];
        UNROLLED for (int t = 0; t < tiles; t++) {
            NAME(prefetch)(ahead[t], i);
            sums[t][0] = table[0] * in[t * size];
            sums[t][1] = -table[1] * before[t];
        }
        UNROLLED for (int k = 0; k < count; k++) {
            const REAL output = table[2 + k], decay = table[2 + count + k];
            UNROLLED for (int t = 0; t < tiles; t++) {
                const int way = k < count - 2 ? k % (ways - 1) * 2 : 1;
                sums[t][way] = way == 2 && k == 1 ? -output * states[t][k] : sums[t][way] - output * states[t][k];
                states[t][k] = decay * states[t][k] + before[t];
            }
        }
        UNROLLED for (int t = 0; t < tiles; t++)
            out[t * size] = before[t] = (ways == 3 && count > 3 ? sums[t][0] + sums[t][2] : sums[t][0]) + sums[t][1];
    }
}

/* With a constant count the states stay in registers; those of both tiles, if there is room. */
INLINE void NAME(sweep_tiles)(const int count, int tiles, const NAME(Pass) *pass) {
    if (tiles == 2 && 2 * count + 6 <= REGISTERS) {
        NAME(sweep_with)(count, 0, 2, pass);
    } else {
        for (int t = 0; t < tiles; t++) NAME(sweep_with)(count, t, 1, pass);
    }
}

static void NAME(sweep_one_way)(int count, int tiles, const NAME(Pass) *pass) {
#define WITH(n) case n: NAME(sweep_tiles)(n, tiles, pass); return;
    switch (LANES > 1 ? count : -1) {
        WITH(0) WITH(6) WITH(7) WITH(8) WITH(9) WITH(10) WITH(11) WITH(12) WITH(13) WITH(14) WITH(15)
        WITH(16) WITH(17) WITH(18) WITH(19) WITH(20)
    }
#undef WITH
    for (int t = 0; t < tiles; t++) {
        const REAL *table = pass->table;
        vec states[MOST_STATES], before = {0};
        for (int k = 0; k < count; k++) states[k] = (vec){0};
        for (ptrdiff_t i = 0, at = t * pass->size; i < pass->size; i++, at += pass->step, table += 2 + 2 * count) {
            vec sum = {0};
            SUM_ACROSS_STATES(sum)
            for (int k = 0; k < count; k++) {
                sum += table[2 + k] * states[k];
                states[k] = table[2 + count + k] * states[k] + before;
            }
            pass->out[at] = before = (table[0] * pass->in[at] - sum) - table[1] * before;
        }
    }
}

/* out = scale (the solution) + shifts values + left right. It may be the values themselves: tiles go
   in pairs from the last on, so the two that overlap are both read before either is written. */
static int NAME(sweep)(const Sweep *task) {
    const ptrdiff_t size = task->values.places, rank = task->right.data ? task->right.places : 0;
    const ptrdiff_t count = NAME(tile_count)(&task->values), most = count < 2 ? count : 2;
    const REAL *shifts = task->shifts, scale = (REAL)task->scale;
    vec *values = aligned_room((size_t)(2 * most * size + rank) * sizeof(vec));
    if (!values) return -1;
    vec *solved = values + most * size, *right = solved + most * size;
    const ptrdiff_t in_a_run = (NAME(run_of)(&task->values) + LANES - 1) / LANES;
    int taken = 0;
    for (ptrdiff_t number = count - 1; number >= 0; number -= taken) {
        taken = in_a_run == 1 ? 1 + (number > 0) : 1 + (number % in_a_run > 0);
        Tile tiles[2];
        NAME(Pass) up = {.table = task->forward, .size = size, .step = 1, .in = values, .out = solved};
        NAME(Pass) down = {.table = task->backward, .size = size, .step = -1};
        down.in = down.out = solved + size - 1;
        for (int t = 0; t < taken; t++) {
            const Tile next = NAME(tile_at)(&task->values, number - taken < t ? 0 : number - taken - t);
            tiles[t] = NAME(tile_at)(&task->values, number - t);
            NAME(gather)(&task->values, tiles + t, values + t * size, size);
            up.ahead[t] = NAME(ahead)(&task->out, tiles + t, 1);
            down.ahead[t] = NAME(ahead)(&task->values, &next, 1);
        }
        NAME(sweep_one_way)(task->lower, taken, &up);
        NAME(sweep_one_way)(task->upper, taken, &down);
        for (int t = 0; t < taken; t++) {
            vec *result = solved + t * size;
            for (ptrdiff_t i = 0; i < size; i++) result[i] = scale * result[i] + shifts[i] * values[t * size + i];
            if (rank) NAME(gather)(&task->right, tiles + t, right, rank);
            for (ptrdiff_t term = 0; term < rank; term++) {
                const char *left = task->left.data + term * task->left.fast_stride;
                const ptrdiff_t stride = task->left.place_stride;
                const vec factor = right[term];
                for (ptrdiff_t i = 0; i < size; i++) result[i] += *(const REAL *)(left + i * stride) * factor;
            }
            NAME(scatter)(&task->out, tiles + t, result, size);
        }
    }
    free(values);
    return 0;
}
