/* Keeps the number of symbols bounded: the shortest generators are boxed along their own axes.
 *
 * The frame and the axes are guesses. Whatever they miss goes into the remainders.
 */

typedef struct {
    int n;
    /* Rows of generators, and n x n matrices. */
    Form *short_ones, *turned;
    double *lengths, *scatter, *axes, *into, *back, *radii;
    int *kept;
} Reducer;

static Reducer new_reducer(int n, int capacity) {
    Reducer r = {n, new_forms(n, capacity), new_forms(n, capacity)};
    r.lengths = malloc((capacity + LANES + 4 * n * n + n) * sizeof(double));
    r.kept = malloc((capacity + LANES) * sizeof(int));
    if (!r.lengths || !r.kept) abort();
    r.scatter = r.lengths + capacity + LANES;
    r.axes = r.scatter + n * n, r.into = r.axes + n * n, r.back = r.into + n * n;
    r.radii = r.back + n * n;
    return r;
}

static void free_reducer(Reducer *r) { free(r->short_ones), free(r->turned), free(r->lengths), free(r->kept); }

/* out = matrix in, on the generators. */
static void turn(int n, int blocks, const double *matrix, const Form *in, Form *out) {
    for (int i = 0; i < n; i++)
        for (int b = 0; b < blocks; b++) {
            vec sum = {0};
            for (int k = 0; k < n; k++) sum += matrix[i * n + k] * in[k].a[b];
            out[i].a[b] = sum;
        }
}

/* Move the `keep` longest generators after the first `fixed` to the front of the state's, and
 * leave the others in `short_ones`. Returns how many the state then has. */
static int sort_out(Reducer *r, Form *state, const double *frame, int fixed, int count, int keep) {
    const int n = r->n, blocks = blocks_for(count);
    turn(n, blocks, frame, state, r->turned);
    for (int b = 0; b < blocks; b++) {
        vec sum = {0};
        for (int i = 0; i < n; i++) sum += r->turned[i].a[b] * r->turned[i].a[b];
        ((vec *)r->lengths)[b] = sum;
    }
    int kept = 0;
    for (int j = 0; j < fixed; j++) r->kept[kept++] = j, r->lengths[j] = 0;
    for (int j = fixed; j < count && kept < fixed + keep; j++) {
        bits longer = {0};
        for (int b = 0; b < blocks; b++) longer -= ((vec *)r->lengths)[b] > r->lengths[j];
        int64_t rank = 0;
        for (int l = 0; l < LANES; l++) rank += longer[l];
        if (rank < keep && r->lengths[j] > 0) r->kept[kept++] = j;
    }
    for (int i = 0; i < n; i++) {
        double *row = (double *)state[i].a, *rest = (double *)r->short_ones[i].a;
        memcpy(rest, row, blocks * sizeof(vec));
        memset(row, 0, blocks * sizeof(vec));
        for (int k = 0; k < kept; k++) {
            row[k] = rest[r->kept[k]];
            rest[r->kept[k]] = ((double *)r->turned[i].a)[r->kept[k]] = 0;
        }
    }
    return kept;
}

/* The state's n forms each have `count` generators. Returns their new number. */
static int reduce(Reducer *r, Form *state, const double *frame, const double *unframe, int fixed,
                  int count, int keep) {
    const int n = r->n, blocks = blocks_for(count), kept = sort_out(r, state, frame, fixed, count, keep);
    for (int i = 0; i < n; i++)
        for (int k = 0; k <= i; k++) {
            vec sum = {0};
            for (int b = 0; b < blocks; b++) sum += r->turned[i].a[b] * r->turned[k].a[b];
            r->scatter[i * n + k] = r->scatter[k * n + i] = total(sum);
        }
    principal_axes(n, r->scatter, r->axes);
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) {
            double into = 0, back = 0;
            for (int k = 0; k < n; k++) {
                into += r->axes[i * n + k] * frame[k * n + j];
                back += unframe[i * n + k] * r->axes[j * n + k];
            }
            r->into[i * n + j] = into, r->back[i * n + j] = back;
        }

    /* Each short generator g is back y + miss, whatever y is. The y make the box. */
    turn(n, blocks, r->into, r->short_ones, r->turned);
    for (int k = 0; k < n; k++) {
        vec sum = {0};
        for (int b = 0; b < blocks; b++) sum += sizes(r->turned[k].a[b]);
        r->radii[k] = total(sum) * UP;
    }
    for (int i = 0; i < n; i++) {
        vec miss = {0};
        for (int b = 0; b < blocks; b++) {
            vec sum = {0};
            for (int k = 0; k < n; k++) sum += r->back[i * n + k] * r->turned[k].a[b];
            miss += sizes(r->short_ones[i].a[b] - sum);
        }
        double size = 0;
        for (int k = 0; k < n; k++)
            size += fabs(((double *)state[i].a)[kept + k] = r->back[i * n + k] * r->radii[k]);
        /* n roundings in each sum above, and one in each new generator. */
        state[i].r = (state[i].r + total(miss) + (n + 2) * U * size + TINY) * UP;
    }
    return kept + n;
}
