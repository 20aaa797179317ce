/* Follows sets, and single runs, of the closed loop until they reach a goal. */

/* How many remainders may become symbols in one step. */
enum { NAMED = 64 };

/* The state has `n` entries, and the first `moving` of them change.
 *   start: a point of the unit cube to a state.
 *   step: the state and the disturbances to the moving entries, and the constraints g <= 0.
 *   gauge: the state to numbers whose sizes are within `radii` in the goal.
 *   watch: the state to numbers whose range is recorded. */
typedef struct {
    Program start, step, gauge, watch;
    int64_t n, moving, keep, earliest, latest, patience, settling;
    double blown;
    const double *radii, *disturbances, *frame, *unframe, *spans;
} Task;

typedef struct {
    const Task *task;
    Form *start, *step, *gauge, *watch, *state, *next;
    Reducer reducer;
    Run run;
} Follower;

/* What is learnt of one piece. */
typedef struct {
    /* For each axis of the piece: how much it widened the set, and which way a constraint broke. */
    double *blame, *towards;
    /* The range of `watch` on the way, and the sizes of `gauge` at the end. */
    double *seen, *reached;
} Notes;

static inline double generator(const Form *x, int symbol) {
    return symbol < x->blocks * LANES ? ((double *)x->a)[symbol] : 0;
}

/* Run a program on the state. Its input registers borrow the state's generators. */
static void on_state(Follower *f, const Program *p, Form *registers) {
    memcpy(registers, f->state, f->task->n * sizeof(Form));
    enclose(p, registers, &f->run);
}

/* Cut the next state down to the side of a fork that it is on. The tested number lies in its range,
 * so with a new symbol, range - tested is exactly 0, and any multiple of it may be added. */
static void cut(Follower *f, const Form *tested) {
    const Task *t = f->task;
    const int axes = t->start.inputs, frozen = axes - (t->n - t->moving);
    Form *range = f->reducer.turned, *zero = f->reducer.short_ones;
    between(range, tested->lo, tested->hi);
    name_remainder(range, f->run.symbols++);
    mix(zero, 1, range, -1, tested, 0, 0);
    for (Form *x = f->next; x < f->next + t->moving; x++) {
        /* Least squares, without the symbols that the entries which never move must keep. */
        double both = 0, own = TINY;
        for (int j = 0; j < tested->blocks * LANES; j++)
            if (j < frozen || j >= axes) {
                both += generator(x, j) * generator(tested, j);
                own += generator(tested, j) * generator(tested, j);
            }
        mix(x, 1, x, both / own, zero, 0, 0);
    }
}

/* Make the first `count` results of a program the state, with few enough symbols. The run had
 * taken `forks` forks before the program. */
static int take_state(Follower *f, const Program *p, const Form *registers, int count, int forks) {
    const Task *t = f->task;
    const int n = t->moving, fixed = t->start.inputs;
    for (int i = 0; i < t->n; i++) {
        copy(f->next + i, i < count ? registers + p->results[i] : f->state + i);
        if (!f->next[i].ok) return 0;
    }
    for (; forks < f->run.forks; forks++) cut(f, f->run.tested + forks);
    int symbols = f->run.symbols + n;
    for (int i = 0; i < n; i++) {
        Form *x = f->next + i;
        name_remainder(x, f->run.symbols + i);
        while (x->blocks < blocks_for(symbols)) x->a[x->blocks++] = (vec){0};
    }
    if (symbols > fixed + t->keep + n) {
        f->run.work += (n * n + symbols) * blocks_for(symbols) * 2 + 4 * n * n * n;
        symbols = reduce(&f->reducer, f->next, t->frame, t->unframe, fixed, symbols, t->keep);
    }
    for (Form *x = f->next; x < f->next + n; x++) {
        vec sum = {0};
        x->blocks = blocks_for(symbols);
        for (int b = 0; b < x->blocks; b++) sum += sizes(x->a[b]);
        x->spread = total(sum) * UP;
        confine(x, x->lo, x->hi);
        if (!x->ok) return 0;
    }
    Form *last = f->state;
    f->state = f->next, f->next = last, f->run.symbols = symbols;
    return 1;
}

/* The piece's axes become the first symbols. The entries that never move keep no others, since
 * the others are renumbered at every step. */
static int begin(Follower *f, const double *piece) {
    const Task *t = f->task;
    const int axes = t->start.inputs, capacity = f->run.capacity;
    for (int j = 0; j < axes; j++) {
        between(f->start + j, piece[2 * j], piece[2 * j + 1]);
        name_remainder(f->start + j, j);
    }
    f->run.symbols = f->run.capacity = axes;
    enclose(&t->start, f->start, &f->run);
    f->run.capacity = capacity;
    return take_state(f, &t->start, f->start, t->n, f->run.forks);
}

/* Add to each axis' blame. Returns the size of all that is no longer tied to an axis. */
static double weigh(const Follower *f, double *blame) {
    const Task *t = f->task;
    double loose = 0;
    for (int i = 0; i < t->n; i++) {
        double tied = 0;
        for (int j = 0; j < t->start.inputs; j++) {
            const double size = fabs(generator(f->state + i, j)) / t->spans[i];
            blame[j] += size * size, tied += size;
        }
        loose = most(loose, f->state[i].spread / t->spans[i] - tied);
    }
    return loose;
}

static int advance(Follower *f, const Notes *notes) {
    const Task *t = f->task;
    const int forks = f->run.forks;
    for (int j = 0; j < t->step.inputs - t->n; j++) {
        between(f->step + t->n + j, t->disturbances[2 * j], t->disturbances[2 * j + 1]);
        name_remainder(f->step + t->n + j, f->run.symbols++);
    }
    on_state(f, &t->step, f->step);
    for (int i = t->moving; i < t->step.outputs; i++) {
        const Form *g = f->step + t->step.results[i];
        if (!g->ok) return LOST;
        if (g->hi <= 0) continue;
        for (int j = 0; j < t->start.inputs; j++) notes->towards[j] = generator(g, j);
        return BROKE;
    }
    return take_state(f, &t->step, f->step, t->moving, forks) ? LATE : LOST;
}

/* Programs that only look at the state leave no symbol behind. */
static void look(Follower *f, const Program *p, Form *registers) {
    const int symbols = f->run.symbols;
    on_state(f, p, registers);
    f->run.symbols = symbols;
}

static inline double size_of(const Form *y) { return y->ok ? most(-y->lo, y->hi) : INFINITY; }

static void record(Follower *f, double *seen) {
    const Program *p = &f->task->watch;
    look(f, p, f->watch);
    for (int i = 0; i < p->outputs; i++) {
        const Form *y = f->watch + p->results[i];
        seen[2 * i] = least(seen[2 * i], y->ok ? y->lo : -INFINITY);
        seen[2 * i + 1] = most(seen[2 * i + 1], y->ok ? y->hi : INFINITY);
    }
}

/* Whether the set is in the goal. `distance` is in radii, and `centred` is about its centre. */
static int inside(Follower *f, double *distance, int *centred) {
    const Task *t = f->task;
    int all = 1;
    look(f, &t->gauge, f->gauge);
    *distance = 0, *centred = 1;
    for (int i = 0; i < t->gauge.outputs; i++) {
        const Form *y = f->gauge + t->gauge.results[i];
        const double size = size_of(y);
        all &= size <= t->radii[i];
        *centred &= fabs(y->c) <= t->radii[i];
        *distance = most(*distance, size / t->radii[i]);
    }
    return all;
}

/* One way through the forks. The set takes at least one step, so that a goal can return to itself. */
static int follow_path(Follower *f, const double *piece, const Notes *notes) {
    const Task *t = f->task;
    double nearest = INFINITY, distance;
    if (!begin(f, piece)) return LOST;
    for (int k = 1, progress = 0, due = t->earliest, centred; k <= t->latest; k++) {
        if (weigh(f, notes->blame) > t->blown) return LOST;
        record(f, notes->seen);
        const int end = advance(f, notes);
        if (end != LATE) return end;
        if (k < due) continue;
        if (inside(f, &distance, &centred)) {
            for (int i = 0; i < t->gauge.outputs; i++)
                notes->reached[i] = most(notes->reached[i], size_of(f->gauge + t->gauge.results[i]));
            return ARRIVED;
        }
        if (distance < 0.95 * nearest) nearest = distance, progress = k;
        if (k > progress + (centred ? t->settling : t->patience)) break;
        due = k + (distance > 3 ? 4 : 1);
    }
    /* What has died away on the way here is not to blame. */
    memset(notes->blame, 0, t->start.inputs * sizeof(double));
    weigh(f, notes->blame);
    return LATE;
}

static int follow_piece(Follower *f, const double *piece, const Notes *notes) {
    for (int path = 0;;) {
        f->run.path = path, f->run.forks = 0;
        const int end = follow_path(f, piece, notes);
        if (end != ARRIVED) return end;
        /* Take the other way at the last fork that still has one. */
        int fork = f->run.forks - 1;
        while (fork >= 0 && path >> fork & 1) fork--;
        if (fork < 0) return ARRIVED;
        path = (path & ((1 << fork) - 1)) | 1 << fork;
    }
}

/* Follow pieces (rows, axes, 2) of the unit cube. Returns the work done. */
int64_t follow(const Task *t, int64_t rows, const double *pieces, int64_t *ends, double *blame,
               double *towards, double *seen, double *reached) {
    const int axes = t->start.inputs, spare = t->step.inputs + t->moving;
    const int named = axes + t->keep + spare + NAMED, capacity = named + FORKS + t->moving;
    Follower f = {t, new_registers(&t->start, capacity), new_registers(&t->step, capacity),
                  new_registers(&t->gauge, capacity), new_registers(&t->watch, capacity),
                  new_forms(t->n, capacity), new_forms(t->n, capacity),
                  new_reducer(t->moving, capacity), {.capacity = named, .tested = new_forms(FORKS, capacity)}};
    for (int64_t row = 0; row < rows; row++) {
        const Notes notes = {blame + row * axes, towards + row * axes,
                             seen + row * 2 * t->watch.outputs, reached + row * t->gauge.outputs};
        ends[row] = follow_piece(&f, pieces + row * 2 * axes, &notes);
    }
    free(f.start), free(f.step), free(f.gauge), free(f.watch), free(f.state), free(f.next);
    free(f.run.tested), free_reducer(&f.reducer);
    return f.run.work;
}

static int simulate_run(const Task *t, double *step, double *gauge, int64_t *taken) {
    double next[t->moving];
    for (*taken = 1; *taken <= t->latest; ++*taken) {
        compute(&t->step, step, 1);
        for (int i = t->moving; i < t->step.outputs; i++)
            if (step[t->step.results[i]] > 0) return BROKE;
        for (int i = 0; i < t->moving; i++)
            if (!(fabs(next[i] = step[t->step.results[i]]) < RUNAWAY * t->spans[i])) return LOST;
        memcpy(step, next, sizeof next);
        if (*taken % 4) continue;
        memcpy(gauge, step, t->n * sizeof(double));
        compute(&t->gauge, gauge, 1);
        int all = 1;
        for (int i = 0; i < t->gauge.outputs; i++) all &= fabs(gauge[t->gauge.results[i]]) <= t->radii[i];
        if (all) return ARRIVED;
    }
    return LATE;
}

/* Simulate from rows of a state and its disturbances, which are held. Returns the work done. */
int64_t simulate(const Task *t, int64_t rows, const double *starts, int64_t *ends, int64_t *steps) {
    double *step = new_numbers(&t->step, 1), *gauge = new_numbers(&t->gauge, 1);
    int64_t work = 0;
    for (int64_t row = 0; row < rows; row++) {
        memcpy(step, starts + row * t->step.inputs, t->step.inputs * sizeof(double));
        ends[row] = simulate_run(t, step, gauge, steps + row);
        work += steps[row] * t->step.cost;
    }
    free(step), free(gauge);
    return work;
}
