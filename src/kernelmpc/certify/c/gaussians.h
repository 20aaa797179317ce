/* A sum of Gaussian kernels, enclosed as a whole.
 *
 * Fitted terms are large and nearly cancel. So do their curvatures, but a remainder for each term
 * would not. Taylor's terms are therefore summed first, and bounded afterwards.
 *
 * A table holds n, the number of terms, an error to add, the registers of the n features, and then
 * for each term its weight, n widths w and n centres c. The term is weight exp(-|w f - c|^2 / 2).
 */

/* With more features than this, the terms of third order cost more than they gain. */
enum { MOST_CUBIC = 6 };

static double gaussians_value(const double *table, const double *registers) {
    const int n = table[0];
    const double *term = table + 3 + n;
    double sum = 0;
    for (int j = 0; j < table[1]; j++, term += 1 + 2 * n) {
        double t = 0;
        for (int i = 0; i < n; i++) {
            const double y = registers[(int)table[3 + i]] * term[1 + i] - term[1 + n + i];
            t += y * y;
        }
        sum += term[0] * exp(-t / 2);
    }
    return sum;
}

/* The features less their centres: d, with |d[i]| <= h[i]. */
typedef struct {
    int n, blocks;
    const vec *a;
    const double *r, *h;
} Offsets;

/* A bound on |row . d|. The generators of row . d go to `out`. */
static inline double along(const Offsets *d, const double *row, vec *out, double *remainder) {
    vec spread = {0};
    double r = TINY;
    for (int b = 0; b < d->blocks; b++) {
        vec sum = {0};
        for (int i = 0; i < d->n; i++) sum += row[i] * d->a[b * d->n + i];
        spread += sizes(out[b] = sum);
    }
    for (int i = 0; i < d->n; i++) r += fabs(row[i]) * (d->r[i] + (d->n + 1) * U * d->h[i]);
    *remainder = r * UP;
    return (total(spread) + r) * UP;
}

/* Coordinates v = into d, in which the set is about a cube: |v[i]| <= reach[i], and d is back v
 * but for `miss` times h. Also |back| reach <= grown times h. */
typedef struct {
    double *into, *back, *reach, miss, grown;
} Axes;

/* Guess axes that also make the quadratic form of this matrix about diagonal. */
static void guess_axes(const Offsets *d, const double *matrix, double *into, double *back) {
    const int n = d->n;
    double root[n * n], turn[n * n], half[n * n], whole[n * n];
    for (int i = 0; i < n; i++)
        for (int k = 0; k < n; k++) {
            root[i * n + k] = 0;
            if (k > i) continue;
            vec sum = {0};
            for (int b = 0; b < d->blocks; b++) sum += d->a[b * n + i] * d->a[b * n + k];
            double s = total(sum) + (k == i) * 1e-6 * d->h[i] * d->h[i];
            for (int j = 0; j < k; j++) s -= root[i * n + j] * root[k * n + j];
            root[i * n + k] = k == i ? sqrt(s) : s / root[k * n + k];
        }
    fold(n, n, matrix, root, half);
    fold(n, n, half, root, whole);
    principal_axes(n, whole, turn);
    for (int j = 0; j < n; j++)
        for (int i = n - 1; i >= 0; i--) {
            double s = turn[j * n + i], b = 0;
            for (int k = i + 1; k < n; k++) s -= into[j * n + k] * root[k * n + i];
            for (int k = 0; k <= i; k++) b += root[i * n + k] * turn[j * n + k];
            into[j * n + i] = s / root[i * n + i], back[i * n + j] = b;
        }
}

static void measure_axes(const Offsets *d, Axes *axes, vec *scratch) {
    const int n = d->n;
    double unused;
    for (int j = 0; j < n; j++) axes->reach[j] = along(d, axes->into + j * n, scratch, &unused);
    for (int i = 0; i < n; i++) {
        double miss = 0, grown = 0;
        for (int k = 0; k < n; k++) {
            double sum = 0, size = 0;
            for (int j = 0; j < n; j++) {
                const double part = axes->back[i * n + j] * axes->into[j * n + k];
                sum += part, size += fabs(part);
            }
            miss += (fabs((i == k) - sum) + (n + 1) * U * size) * d->h[k];
            grown += fabs(axes->back[i * n + k]) * axes->reach[k];
        }
        /* Sums, unlike maxima, keep a NaN. */
        axes->miss += miss / d->h[i] * UP, axes->grown += grown / d->h[i] * UP;
    }
}

/* Taylor's polynomial in d. `size` bounds the sum of the sizes of its terms, where |d| = h. */
typedef struct {
    double value, error, size, *linear, *quadratic, *cubic;
} Taylor;

/* With y = w f - c at the centre, s = y . w d and q = |w d|^2, a term is its value there times
 * exp(-s - q / 2) = 1 - s + (s^2 - q) / 2 + (s q / 2 - s^3 / 6) + terms of fourth order. */
static inline void add_term(Taylor *sum, const double *term, const double *f, const Offsets *d,
                            vec *scratch, int terms) {
    const int n = d->n;
    const double weight = term[0], *w = term + 1, *c = term + 1 + n;
    double slope[n], t = 0, q = 0, box = 0, moved = 0, unused;
    for (int i = 0; i < n; i++) {
        const double y = f[i] * w[i] - c[i];
        slope[i] = y * w[i];
        t += y * y, q += w[i] * d->h[i] * w[i] * d->h[i];
        box += fabs(slope[i]) * d->h[i], moved += 2 * fabs(y) + fabs(c[i]);
    }
    q *= UP;
    const double s = (along(d, slope, scratch, &unused) + U * box) * UP, e = (s + q / 2) * UP;
    /* The rounding of y moves the kernel's centre, and the kernel's slope is below 1. */
    sum->error += box + q + t < 1e30 ? fabs(weight) * (U * moved + TINY) : INFINITY;
    if (!(e < 1)) {
        const double half = exp(least(s * UP - t / 2 / UP, 0)) * UP / 2;
        sum->value += weight * half;
        sum->error += fabs(weight) * half * (1 + 2 * U * terms);
        return;
    }

    const double k = weight * exp(-t / 2), size = fabs(k) * (box + q) * (1 + box) * (1 + box);
    const double up = q * q * (1 + s) / 8 + e * e * e * e * (1 + 2 * s) / 24;
    const double down = q * (s * s / 4 + s * q / 8 + q * q / 48);
    const double third = sum->cubic ? 0 : s * most(q / 2, s * s / 6);
    const double rounding = 2 * U * ((n + 4) * (t + 1) + terms + 64);
    sum->value += k * (1 + (up - down) / 2), sum->size += size;
    sum->error += fabs(k) * (third + (up + down) / 2) + rounding * (4 * fabs(k) + size);
    for (int i = 0; i < n; i++) {
        const double ks = k * slope[i];
        sum->linear[i] -= ks;
        sum->quadratic[i * n + i] -= k * w[i] * w[i] / 2;
        for (int j = 0; j < n; j++) {
            const double kss = ks * slope[j];
            sum->quadratic[i * n + j] += kss / 2;
            if (!sum->cubic) continue;
            double *row = sum->cubic + (i * n + j) * n;
            row[j] += ks * w[j] * w[j] / 2;
            if (i > j) continue;
            /* One entry stands for all orders of its three indices. */
            row[j] -= kss * slope[j] * (i == j ? 1.0 / 6 : 0.5);
            for (int l = j + 1; l < n; l++) row[l] -= kss * slope[l] * (i == j ? 0.5 : 1);
        }
    }
}

/* The range of the terms above the first, from their coefficients in v. */
static void curved_range(const Taylor *sum, int n, const Axes *axes, double *lo, double *hi) {
    const double *reach = axes->reach, grown = 1 + axes->grown;
    double one[sum->cubic ? n * n * n : n * n], two[sum->cubic ? n * n * n : n * n];
    double down = 0, up = 0, both = (7 * axes->miss + 4 * (n + 4) * U * grown * grown * grown) * sum->size;
    fold(n, n, sum->quadratic, axes->back, one);
    fold(n, n, one, axes->back, two);
    for (int i = 0; i < n; i++) {
        *(two[i * n + i] > 0 ? &up : &down) += fabs(two[i * n + i]) * reach[i] * reach[i];
        for (int j = 0; j < i; j++) both += fabs(two[i * n + j] + two[j * n + i]) * reach[i] * reach[j];
    }
    if (sum->cubic) {
        fold(n, n * n, sum->cubic, axes->back, one);
        fold(n, n * n, one, axes->back, two);
        fold(n, n * n, two, axes->back, one);
#define AT(i, j, l) (one[((i) * n + (j)) * n + (l)] + one[((i) * n + (l)) * n + (j)])
        for (int i = 0; i < n; i++)
            for (int j = i; j < n; j++)
                for (int l = j; l < n; l++) {
                    const double repeats = i == l ? 6 : i == j || j == l ? 2 : 1;
                    both += fabs(AT(i, j, l) + AT(j, i, l) + AT(l, i, j)) / repeats * reach[i] * reach[j] * reach[l];
                }
    }
    if (!(axes->miss < 1 && grown < 1e6)) both = INFINITY;
    *lo = -(down + both) * ROUGHLY, *hi = (up + both) * ROUGHLY;
}

static void gaussians(Form *out, const double *table, const Form *registers, int64_t *work) {
    const int n = table[0], terms = table[1];
    int blocks = 0;
    for (int i = 0; i < n; i++) {
        const Form *x = registers + (int)table[3 + i];
        if (!(out->ok = x->ok)) return;
        blocks = x->blocks > blocks ? x->blocks : blocks;
    }
    vec a[n * blocks + 1];
    double f[n], r[n], h[n];
    for (int i = 0; i < n; i++) {
        const Form *x = registers + (int)table[3 + i];
        f[i] = x->c, r[i] = x->r, h[i] = radius(x) + 1e-30;
        for (int b = 0; b < blocks; b++) a[b * n + i] = b < x->blocks ? x->a[b] : (vec){0};
    }
    const Offsets d = {n, blocks, a, r, h};

    const int cubes = n <= MOST_CUBIC ? n * n * n : 0;
    double coefficients[n + n * n + cubes], into[n * n], back[n * n], reach[n], lo, hi, remainder;
    memset(coefficients, 0, sizeof coefficients);
    Taylor sum = {0, table[2], 0, coefficients, coefficients + n, cubes ? coefficients + n + n * n : NULL};
    for (int j = 0; j < terms; j++) add_term(&sum, table + 3 + n + j * (1 + 2 * n), f, &d, out->a, terms);

    Axes axes = {into, back, reach};
    guess_axes(&d, sum.quadratic, into, back);
    measure_axes(&d, &axes, out->a);
    curved_range(&sum, n, &axes, &lo, &hi);
    out->spread = along(&d, sum.linear, out->a, &remainder);
    out->blocks = blocks;
    out->c = sum.value + (lo + hi) / 2;
    out->r = (remainder + sum.error + (hi - lo) / 2 + U * fabs(out->c)) * ROUGHLY;
    confine(out, -INFINITY, INFINITY);
    *work += terms * (20 + n * (n + blocks) / 2 + cubes / 4) + n * n * (blocks + 6 * n) + n * cubes;
}
