/* Lines that each have their own matrix. lines/reference.py has the plain form. */

/* A tile's working arrays. */
typedef struct {
    const System *system;
    vec *arrays, *ratios, *values, *solved, *carried, *feedback;
    ptrdiff_t pitch;
    const Entry *far[2][32]; /* those that read the lower states, and the upper ones */
    int far_count[2];
} NAME(Work);
#define Work NAME(Work)

static int NAME(prepare)(Work *work, const System *system, int solves) {
    const ptrdiff_t pitch = (system->size + 1) | 1;
    const ptrdiff_t carried = solves ? system->lower * (system->upper + 1) : 0;
    const ptrdiff_t feedback = solves ? system->size * (system->upper + 1) : 0;
    *work = (Work){.system = system, .pitch = pitch};
    work->arrays = aligned_room((size_t)((system->array_count + 3) * pitch + carried + feedback) * sizeof(vec));
    if (!work->arrays) return -1;
    work->ratios = work->arrays + system->array_count * pitch;
    work->values = work->ratios + pitch;
    work->solved = work->values + pitch;
    work->carried = work->solved + pitch;
    work->feedback = work->carried + carried;
    for (int e = 0; e < system->entry_count; e++) {
        const Entry *entry = system->entries + e;
        for (int is_upper = 0; entry->column == COLUMNS && !entry->face && is_upper < 2; is_upper++) {
            const int states = system->lower + system->upper;
            int is_read = 0;
            for (ptrdiff_t at = 0; at < system->kind_count * states && !is_read; at++)
                is_read = (at % states >= system->lower) == is_upper && (entry[0].weights[at] || entry[1].weights[at]);
            if (is_read) work->far[is_upper][work->far_count[is_upper]++] = entry;
        }
    }
    return 0;
}

INLINE const vec *NAME(walls_of)(const Work *work) {
    return work->system->walls < 0 ? NULL : work->arrays + work->system->walls * work->pitch;
}

static void NAME(load)(const Work *work, const Stage *task, const Tile *tile) {
    for (int a = 0; a < work->system->array_count; a++) {
        const Lines *array = work->system->arrays + a;
        NAME(gather)(array, tile, work->arrays + a * work->pitch, array->places);
    }
    NAME(gather)(&task->values, tile, work->values, work->system->size);
}

/* The columns of up to ROWS rows from `first` on: of all the entries, or of those of one face. */
#define ROWS 8
INLINE void NAME(assemble)(const Work *work, ptrdiff_t first, int count, int face, vec columns[COLUMNS][ROWS]) {
    const vec *walls = NAME(walls_of)(work);
    const Entry *entry = work->system->entries, *past = entry + work->system->entry_count;
    for (int column = 0; column < COLUMNS; column++) {
        vec sums[ROWS];
        UNROLLED for (int i = 0; i < ROWS; i++) sums[i] = (vec){0};
        for (; entry < past && entry->column == column; entry++) {
            if (face != ANY_FACE && face != entry->face) continue;
            const vec *array = work->arrays + entry->array * work->pitch;
            const ptrdiff_t at = first + entry->offset, own = first - entry->first;
            if (own >= 0 && first + ROWS <= entry->stop && entry->wall == NO_WALL) {
                UNROLLED for (int i = 0; i < ROWS; i++) sums[i] += entry->weights[own + i] * array[at + i];
            } else if (own + ROWS > 0 && first < entry->stop) {
                UNROLLED for (int i = 0; i < ROWS; i++) {
                    if (own + i < 0 || first + i >= entry->stop) continue;
                    const vec term = entry->weights[own + i] * array[at + i];
                    sums[i] += entry->wall == NO_WALL ? term : term * walls[first + i + entry->wall];
                }
            }
        }
        UNROLLED for (int i = 0; i < ROWS; i++) columns[column][i] = sums[i];
    }
    for (int i = 0; walls && i < count; i++) {
        columns[LOWER][i] *= 1 - walls[first + i];
        columns[UPPER][i] *= 1 - walls[first + i + 1];
    }
    if (first == 0) columns[LOWER][0] = (vec){0};
    if (first + count == work->system->size) columns[UPPER][count - 1] = (vec){0};
}

/* What a row takes of `count` of the lower or the upper states, from `first` on. */
INLINE void NAME(outputs)(const Work *work, ptrdiff_t row, int is_upper, int first, int count, int face,
                          vec *restrict outputs) {
    const System *system = work->system;
    const ptrdiff_t at = system->kinds[row] * (system->lower + system->upper) + is_upper * system->lower + first;
    const vec *walls = NAME(walls_of)(work);
    for (int k = 0; !work->far_count[is_upper] && k < count; k++) outputs[k] = (vec){0};
    for (int e = 0; e < work->far_count[is_upper]; e++) {
        const Entry *low = work->far[is_upper][e], *high = low + 1;
        vec below = face == 1 ? (vec){0} : work->arrays[low->array * work->pitch + row + low->offset];
        vec above = face == 0 ? (vec){0} : work->arrays[high->array * work->pitch + row + high->offset];
        if (walls) below *= 1 - walls[row + is_upper], above *= 1 - walls[row + is_upper];
        const double *from_below = low->weights + at, *from_above = high->weights + at;
        if (e)
            for (int k = 0; k < count; k++) outputs[k] += from_below[k] * below + from_above[k] * above;
        else
            PARTLY_UNROLLED for (int k = 0; k < count; k++) outputs[k] = from_below[k] * below + from_above[k] * above;
    }
}

/* How a row moves the lower or the upper states on. A wall cuts them off, and starts them anew. */
INLINE void NAME(transition)(const Work *work, ptrdiff_t row, int is_upper, int first, int count, vec *decays,
                             vec *feeds) {
    const System *system = work->system;
    const int states = system->lower + system->upper;
    const double *tables = system->tables + system->kinds[row] * TABLES * states + is_upper * system->lower + first;
    const vec *walls = NAME(walls_of)(work);
    for (int k = 0; k < count; k++) {
        decays[k] = tables[DECAY * states + k] - (vec){0};
        feeds[k] = tables[FEED * states + k] - (vec){0};
    }
    const ptrdiff_t beyond = is_upper ? row + 2 : row - 1;
    if (!walls || beyond < 0 || beyond > system->size) return;
    const vec is_open = 1 - walls[row + is_upper];
    for (int k = 0; k < count; k++) {
        decays[k] *= is_open;
        feeds[k] = is_open * (feeds[k] + tables[WALL_FEED * states + k] * walls[beyond]);
    }
}

/* Add what `width` states from `first` on give to the rows from `low` to before `high`. */
INLINE void NAME(carry)(const int width, const Work *work, const vec *u, int is_upper, int first, ptrdiff_t low,
                        ptrdiff_t high, int face, vec *out) {
    const System *system = work->system;
    const ptrdiff_t step = is_upper ? -1 : 1, past = is_upper ? low - 1 : high;
    const int has_walls = system->walls >= 0;
    vec states[4], outputs[4], decays[4], feeds[4];
    UNROLLED for (int k = 0; k < width; k++) states[k] = outputs[k] = decays[k] = feeds[k] = (vec){0};
    int32_t kind = -1;
    for (ptrdiff_t i = is_upper ? system->size - 2 : 1; (past - i) * step > 0; i += step) {
        if (low <= i && i < high) {
            NAME(outputs)(work, i, is_upper, first, width, face, outputs);
            UNROLLED for (int k = 0; k < width; k++) out[i - low] += outputs[k] * states[k];
        }
        if (kind != system->kinds[i] || has_walls) NAME(transition)(work, i, is_upper, first, width, decays, feeds);
        kind = system->kinds[i];
        UNROLLED for (int k = 0; k < width; k++) states[k] = decays[k] * states[k] + feeds[k] * u[i - step];
    }
}

/* The rows from `low` to before `high`, of the matrices times u. */
static void NAME(product)(const Work *work, const vec *u, ptrdiff_t low, ptrdiff_t high, int face, vec *out) {
    const ptrdiff_t size = work->system->size;
    vec columns[COLUMNS][ROWS];
    for (ptrdiff_t first = low; first < high; first += ROWS) {
        const int count = (int)(high - first < ROWS ? high - first : ROWS);
        NAME(assemble)(work, first, count, face, columns);
        for (ptrdiff_t j = 0, i = first; j < count; j++, i++)
            out[i - low] = columns[LOWER][j] * u[i - (i > 0)] + columns[DIAGONAL][j] * u[i] +
                           columns[UPPER][j] * u[i + (i < size - 1)];
    }
    for (int is_upper = 0; is_upper < 2; is_upper++) {
        const int count = is_upper ? work->system->upper : work->system->lower;
        for (int first = 0; first < count; first += 4) {
#define WITH(n) case n: NAME(carry)(n, work, u, is_upper, first, low, high, face, out); break;
            switch (count - first < 4 ? count - first : 4) { WITH(1) WITH(2) WITH(3) WITH(4) }
#undef WITH
        }
    }
}

static int NAME(multiply)(const System *system, const Stage *task) {
    Work work;
    if (NAME(prepare)(&work, system, 0)) return -1;
    for (ptrdiff_t number = 0; number < NAME(tile_count)(&task->values); number++) {
        const Tile tile = NAME(tile_at)(&task->values, number);
        NAME(load)(&work, task, &tile);
        NAME(product)(&work, work.values, 0, system->size, ANY_FACE, work.solved);
        NAME(scatter)(&task->out, &tile, work.solved, system->size);
    }
    free(work.arrays);
    return 0;
}

/* One row's vectors, each with a value for every state. */
typedef struct {
    vec outputs[MOST_STATES], decays[MOST_STATES], feeds[MOST_STATES];
    vec gains[MOST_STATES], sums[MOST_STATES], known[MOST_STATES];
    vec upper_outputs[MOST_STATES], upper_decays[MOST_STATES], upper_feeds[MOST_STATES], reach[MOST_STATES];
} NAME(Row);
#define Row NAME(Row)

/* The elimination's work on `width` upper states from `first` on, which stay in registers. */
#define BLOCK (REGISTERS == 32 ? 4 : 2)
INLINE void NAME(eliminate)(const int width, int first, int lower, vec *restrict carried, const vec *feedback,
                            vec coupling, Row *restrict row) {
    vec reach[4], earlier[4], decays[4], feeds[4];
    carried += (first + 1) * lower;
    UNROLLED for (int l = 0; l < width; l++) {
        earlier[l] = feedback[1 + first + l];
        reach[l] = -coupling * earlier[l];
        decays[l] = row->upper_decays[first + l];
        feeds[l] = row->upper_feeds[first + l];
    }
    for (int k = 0; k < lower; k++, carried += width) {
        const vec output = row->outputs[k], decay = row->decays[k], gain = row->gains[k];
        vec sum = first ? row->sums[k] : (vec){0};
        UNROLLED for (int l = 0; l < width; l++) {
            const vec decayed = carried[l] * decays[l];
            sum += carried[l] * feeds[l];
            reach[l] += output * decayed;
            carried[l] = decay * decayed - gain * earlier[l];
        }
        row->sums[k] = sum;
    }
    UNROLLED for (int l = 0; l < width; l++) row->reach[first + l] = reach[l];
}

/* What one row leaves to the next: y, the feedback from the next unknown, and the doubts so far. */
typedef struct {
    vec y, next, doubt;
} NAME(Front);

INLINE void NAME(eliminate_row)(const Work *work, const int lower, const int upper, ptrdiff_t i, const vec bands[3],
                                vec right, Row *restrict row, NAME(Front) *front, double *factors) {
    const System *system = work->system;
    vec *restrict carried = work->carried, *feedback = work->feedback + i * (upper + 1);
    const int is_new = (lower || upper) && (!i || system->kinds[i] != system->kinds[i - 1] || system->walls >= 0);
    if (lower) NAME(outputs)(work, i, 0, 0, lower, ANY_FACE, row->outputs);
    if (lower && is_new) NAME(transition)(work, i, 0, 0, lower, row->decays, row->feeds);
    const vec y = front->y, earlier = front->next;
    vec coupling = bands[LOWER], known = {0}, own = {0};
    PARTLY_UNROLLED for (int k = 0; k < lower; k++) {
        const vec gain = row->decays[k] * carried[k] + row->feeds[k];
        coupling += row->outputs[k] * carried[k];
        known += row->outputs[k] * row->known[k];
        row->known[k] = row->decays[k] * row->known[k] + gain * y;
        if (upper || LANES == 1) row->gains[k] = gain;
        if (!upper) carried[k] = -gain * earlier;
    }
    for (int first = 0; i && first < upper; first += BLOCK) {
#define WITH(n) case n: NAME(eliminate)(n, first, lower, carried, feedback - upper - 1, coupling, row); break;
        switch (upper - first < BLOCK ? upper - first : BLOCK) { WITH(1) WITH(2) WITH(3) WITH(4) }
#undef WITH
    }
    const int summed = upper && i ? lower : 0;
    PARTLY_UNROLLED for (int k = 0; k < summed; k++) {
        own += row->outputs[k] * row->sums[k];
        carried[k] = row->decays[k] * row->sums[k] - row->gains[k] * earlier;
    }
    const vec inverse = 1 / (bands[DIAGONAL] + own - coupling * earlier);
    front->y = work->solved[i] = (right - known - coupling * y) * inverse;
    if (upper) NAME(outputs)(work, i, 1, 0, upper, ANY_FACE, row->upper_outputs);
    if (upper && is_new) NAME(transition)(work, i, 1, 0, upper, row->upper_decays, row->upper_feeds);
    vec next = bands[UPPER];
    PARTLY_UNROLLED for (int l = 0; l < upper; l++) {
        next += row->reach[l] * row->upper_feeds[l];
        feedback[1 + l] = (row->upper_outputs[l] + row->reach[l] * row->upper_decays[l]) * inverse;
    }
    front->next = feedback[0] = next *= inverse;
    /* These reach 1 where a pivot is 1e-5 of its neighbour, or has lost 12 of its digits. */
    const vec lost = 1e-12 * bands[DIAGONAL] * inverse;
    front->doubt += 1e-10 * next * next + lost * lost;
    if (LANES == 1 && factors) {
        double *to = factors + i * (3 + 2 * lower + upper);
        memcpy(to, &inverse, sizeof(double));
        memcpy(to + 1, &coupling, sizeof(double));
        memcpy(to + 2, row->outputs, (size_t)lower * sizeof(double));
        memcpy(to + 2 + lower, row->gains, (size_t)lower * sizeof(double));
        memcpy(to + 2 + 2 * lower, feedback, (size_t)(upper + 1) * sizeof(double));
    }
}

/* Up the line, leaving y in `solved`. With r^2 = BEFORE / AFTER, a stage is
   (AFTER (1 + r) + the matrix) m = AFTER (1 + r) r u,   u' = (1 + r) m - r u. */
INLINE vec NAME(forward)(const Work *work, const int lower, const int upper, Row *restrict row, const Stage *task,
                         const Ahead *ahead, int ahead_count) {
    const ptrdiff_t size = work->system->size;
    NAME(Front) front = {(vec){0}, (vec){0}, (vec){0}};
    vec columns[COLUMNS][ROWS];
    for (int k = 0; k < lower * (upper + 1); k++) work->carried[k] = (vec){0};
    for (int k = 0; k < lower; k++) row->known[k] = (vec){0};
    for (int l = 0; l < upper; l++) row->reach[l] = (vec){0};
    for (ptrdiff_t first = 0; first < size; first += ROWS) {
        const int count = (int)(size - first < ROWS ? size - first : ROWS);
        NAME(assemble)(work, first, count, ANY_FACE, columns);
        for (ptrdiff_t j = 0, i = first; j < count; j++, i++) {
            for (int a = 0; a < ahead_count; a++) NAME(prefetch)(ahead[a], i);
            const vec ratio = task->keeps_water ? 1 - (vec){0} : (vec)ROOT(columns[BEFORE][j] / columns[AFTER][j]);
            const vec water = columns[AFTER][j] * (1 + ratio);
            const vec bands[3] = {columns[LOWER][j], columns[DIAGONAL][j] + water, columns[UPPER][j]};
            work->ratios[i] = ratio;
            NAME(eliminate_row)(work, lower, upper, i, bands, water * ratio * work->values[i], row, &front, task->factors);
        }
    }
    return front.doubt;
}

/* Down the line, leaving m in `solved` and u' in `values`. */
INLINE void NAME(backward)(const Work *work, const int upper, Row *restrict row) {
    const System *system = work->system;
    vec *states = row->known, next = {0};
    for (int l = 0; l < upper; l++) states[l] = (vec){0};
    for (ptrdiff_t last = system->size - 1, i = last; i >= 0; i--) {
        const vec *feedback = work->feedback + i * (upper + 1);
        if (upper && (i == last || system->kinds[i] != system->kinds[i + 1] || system->walls >= 0))
            NAME(transition)(work, i, 1, 0, upper, row->upper_decays, row->upper_feeds);
        vec far = {0};
        PARTLY_UNROLLED for (int l = 0; l < upper; l++) {
            far += feedback[1 + l] * states[l];
            states[l] = row->upper_decays[l] * states[l] + row->upper_feeds[l] * next;
        }
        next = work->solved[i] = work->solved[i] - far - feedback[0] * next;
        work->values[i] = next + work->ratios[i] * (next - work->values[i]);
    }
}

static int NAME(solve)(const System *system, const Stage *task) {
    const ptrdiff_t size = system->size, tiles = NAME(tile_count)(&task->values);
    const int lower = system->lower, upper = system->upper;
    Work work;
    Row *row = aligned_room(sizeof(Row));
    if (!row || NAME(prepare)(&work, system, 1)) return free(row), -1;
    for (ptrdiff_t number = 0; number < tiles; number++) {
        const Tile tile = NAME(tile_at)(&task->values, number);
        const Tile next = NAME(tile_at)(&task->values, (number + 1) % tiles);
        Ahead ahead[8] = {NAME(ahead)(&task->values, &next, 0), NAME(ahead)(&task->out, &tile, 0)};
        int ahead_count = 2;
        for (int a = 0; a < system->array_count && ahead_count < 8; a++)
            if (system->arrays[a].fast_stride && system->arrays[a].place_stride)
                ahead[ahead_count++] = NAME(ahead)(system->arrays + a, &next, 0);
        NAME(load)(&work, task, &tile);
        /* Without states on one side, the compiler can leave out most of the work. */
        vec doubt = upper   ? NAME(forward)(&work, lower, upper, row, task, ahead, ahead_count)
                    : lower ? NAME(forward)(&work, lower, 0, row, task, ahead, ahead_count)
                            : NAME(forward)(&work, 0, 0, row, task, ahead, ahead_count);
        if (upper) NAME(backward)(&work, upper, row);
        else NAME(backward)(&work, 0, row);
        NAME(scatter)(&task->out, &tile, work.values, size);
        NAME(scatter)(&task->doubtful, &tile, &doubt, 1);
        if (!task->fluxes.data) continue;
        vec fluxes[2] = {(vec){0}, (vec){0}};
        for (int side = 0; side < 2; side++)
            if (task->flux_rows[side] >= 0)
                NAME(product)(&work, work.solved, task->flux_rows[side], task->flux_rows[side] + 1, side, fluxes + side);
        NAME(scatter)(&task->fluxes, &tile, fluxes, 2);
    }
    free(work.arrays);
    free(row);
    return 0;
}

#undef BLOCK
#undef Row
#undef Work
