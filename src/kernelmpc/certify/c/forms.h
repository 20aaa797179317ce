/* Affine arithmetic with derived rounding bounds. README.md here gives the derivations.
 *
 * All of it rounds to nearest, with u = 2^-53, and without fused multiply-adds.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { LANES = 8 };
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t bits __attribute__((vector_size(8 * LANES), aligned(8)));

#define U 0x1p-53
/* Exceeds (1 - u)^-k for k <= 8000, so it lifts any sum or product of non-negative terms here. */
#define UP (1 + 0x1p-40)
/* Exceeds all that underflow can lose in one operation on forms below LARGEST. */
#define TINY 0x1p-400
#define LARGEST 0x1p300

/* A number that lies both in [lo, hi] and within r of c + sum a[i] e[i]. The symbols e[i] lie in
 * [-1, 1] and are shared by all forms. spread >= sum |a[i]|. A form that is not ok says nothing. */
typedef struct {
    double c, r, spread, lo, hi;
    int blocks, ok;
    vec *a;
} Form;

static const Form NOTHING = {.ok = 1};

static inline double least(double a, double b) { return a < b ? a : b; }
static inline double most(double a, double b) { return a > b ? a : b; }
static inline vec sizes(vec v) { return (vec)((bits)v & INT64_MAX); }
static inline double total(vec v) {
    return ((v[0] + v[4]) + (v[2] + v[6])) + ((v[1] + v[5]) + (v[3] + v[7]));
}
static inline int blocks_for(int symbols) { return (symbols + LANES - 1) / LANES; }

/* Bounds on a sum from its rounded value. They keep its sign, and a sum that gives 0 is 0. */
static inline double below(double sum) { return sum - 4 * U * fabs(sum); }
static inline double above(double sum) { return sum + 4 * U * fabs(sum); }

static inline double radius(const Form *x) { return (x->spread + x->r) * UP; }
static inline double magnitude(const Form *x) { return fabs(x->c) + x->spread; }

/* Give the form a range, and keep the part of it that its affine side allows. */
static inline void confine(Form *x, double lo, double hi) {
    const double h = radius(x);
    x->lo = most(lo, below(x->c - h));
    x->hi = least(hi, above(x->c + h));
    x->ok = fabs(x->c) + h < LARGEST;
}

static inline void exactly(Form *out, double value) {
    *out = (Form){value, 0, 0, value, value, 0, fabs(value) < LARGEST, out->a};
}

static inline void between(Form *out, double lo, double hi) {
    const double c = lo / 2 + hi / 2;
    *out = (Form){c, most(hi - c, c - lo) * UP, 0, lo, hi, 0, 1, out->a};
    confine(out, lo, hi);
}

static inline void copy(Form *out, const Form *x) {
    vec *a = out->a;
    for (int b = 0; b < x->blocks; b++) a[b] = x->a[b];
    *out = *x;
    out->a = a;
}

/* Turn the remainder into the symbol with this index, which no other form has yet. */
static inline void name_remainder(Form *x, int symbol) {
    while (x->blocks <= symbol / LANES) x->a[x->blocks++] = (vec){0};
    ((double *)x->a)[symbol] = x->r;
    x->spread = (x->spread + x->r) * UP;
    x->r = 0;
}

/* The affine side of s x + t y + shift +- error. Each term passes through three roundings at
 * most, which leaves room for a fourth in `shift`. */
static inline void mix(Form *out, double s, const Form *x, double t, const Form *y, double shift,
                       double error) {
    vec sum = {0}, *a = out->a;
    int b = 0;
    for (; b < x->blocks && b < y->blocks; b++) sum += sizes(a[b] = s * x->a[b] + t * y->a[b]);
    for (; b < x->blocks; b++) sum += sizes(a[b] = s * x->a[b]);
    for (; b < y->blocks; b++) sum += sizes(a[b] = t * y->a[b]);
    const double size = fabs(s) * magnitude(x) + fabs(t) * magnitude(y) + fabs(shift);
    out->blocks = b;
    out->spread = total(sum) * UP;
    out->c = s * x->c + t * y->c + shift;
    out->r = (fabs(s) * x->r + fabs(t) * y->r + error + 4 * U * size + TINY) * UP;
}

static inline void add(Form *out, const Form *x, const Form *y) {
    mix(out, 1, x, 1, y, 0, 0);
    confine(out, below(x->lo + y->lo), above(x->hi + y->hi));
}

static inline void subtract(Form *out, const Form *x, const Form *y) {
    mix(out, 1, x, -1, y, 0, 0);
    confine(out, below(x->lo - y->hi), above(x->hi - y->lo));
}

static inline void negate(Form *out, const Form *x) {
    vec *a = out->a;
    for (int b = 0; b < x->blocks; b++) a[b] = -x->a[b];
    *out = (Form){-x->c, x->r, x->spread, -x->hi, -x->lo, x->blocks, 1, a};
}

/* The range of dx dy, where dx = x - x.c, from 4 k dx dy = (k dx + dy)^2 - (k dx - dy)^2. */
static inline void cross_term(const Form *x, const Form *y, double *lo, double *hi) {
    const double hx = radius(x), hy = radius(y), k = hy / hx;
    *hi = hx * hy * UP;
    *lo = -*hi;
    if (!x->blocks || !y->blocks || !(k > 0x1p-100 && k < 0x1p100)) return;
    vec plus = {0}, minus = {0};
    for (int b = 0; b < x->blocks || b < y->blocks; b++) {
        const vec p = b < x->blocks ? k * x->a[b] : (vec){0}, q = b < y->blocks ? y->a[b] : (vec){0};
        plus += sizes(p + q);
        minus += sizes(p - q);
    }
    const double rest = k * x->r + y->r + 2 * U * hy + TINY;
    const double p = (total(plus) + rest) * UP, m = (total(minus) + rest) * UP;
    *hi = least(*hi, p * p / (4 * k) * UP);
    *lo = most(*lo, -m * m / (4 * k) * UP);
}

static inline void multiply(Form *out, const Form *x, const Form *y) {
    double lo, hi;
    if (x->lo == x->hi) {
        mix(out, x->lo, y, 0, &NOTHING, 0, 0);
    } else if (y->lo == y->hi) {
        mix(out, y->lo, x, 0, &NOTHING, 0, 0);
    } else {
        cross_term(x, y, &lo, &hi);
        const double corner = x->c * y->c;
        mix(out, y->c, x, x->c, y, (lo + hi) / 2 - corner, (hi - lo) / 2 + 4 * U * fabs(corner));
    }
    const double a = x->lo * y->lo, b = x->lo * y->hi, c = x->hi * y->lo, d = x->hi * y->hi;
    lo = below(least(least(a, b), least(c, d)) - TINY);
    hi = above(most(most(a, b), most(c, d)) + TINY);
    if ((x->lo >= 0 && y->lo >= 0) || (x->hi <= 0 && y->hi <= 0)) lo = most(lo, 0);
    if ((x->lo >= 0 && y->hi <= 0) || (x->hi <= 0 && y->lo >= 0)) hi = least(hi, 0);
    confine(out, lo, hi);
}

/* max(x, y) for sign 1, min(x, y) for sign -1. With d = sign (x - y) in [lo, hi] around 0,
 * max(d, 0) - s d lies between 0 and the larger of -s lo and (1 - s) hi, for any s in [0, 1]. */
static inline void extreme(Form *out, const Form *x, const Form *y, double sign) {
    subtract(out, sign > 0 ? x : y, sign > 0 ? y : x);
    const double lo = out->lo, hi = out->hi;
    if (lo >= 0 || hi <= 0) {
        copy(out, lo >= 0 ? x : y);
    } else {
        /* This way round, s + t is exactly 1. */
        const double t = 1 - hi / (hi - lo), s = 1 - t, gap = most(-s * lo, t * hi) * UP;
        mix(out, s, x, t, y, sign * gap / 2, gap / 2);
    }
    if (sign > 0) confine(out, most(x->lo, y->lo), most(x->hi, y->hi));
    else confine(out, least(x->lo, y->lo), least(x->hi, y->hi));
}

static inline void absolute(Form *out, const Form *x) {
    if (x->lo >= 0) return copy(out, x);
    if (x->hi <= 0) return negate(out, x);
    const double s = (x->hi + x->lo) / (x->hi - x->lo);
    const double gap = most((1 + s) * -x->lo, (1 - s) * x->hi) * UP;
    mix(out, s, x, 0, &NOTHING, gap / 2, gap / 2);
    confine(out, 0, most(-x->lo, x->hi));
}

/* Either x or y: their mean, give or take half their difference. */
static inline void either(Form *out, const Form *x, const Form *y) {
    subtract(out, x, y);
    mix(out, 0.5, x, 0.5, y, 0, most(-out->lo, out->hi) / 2);
    confine(out, least(x->lo, y->lo), most(x->hi, y->hi));
}

/* What the controller's C makes of an exact result: it errs by so much, and keeps the sign. */
static inline void blur(Form *x, double relative, double absolute) {
    const double lo = below(x->lo - (relative * fabs(x->lo) + absolute) * UP);
    const double hi = above(x->hi + (relative * fabs(x->hi) + absolute) * UP);
    const double size = most(-x->lo, x->hi);
    x->r = (x->r + relative * size + absolute) * UP;
    x->lo = x->lo >= 0 ? most(lo, 0) : lo;
    x->hi = x->hi <= 0 ? least(hi, 0) : hi;
    /* Below this, not even a float overflows. */
    x->ok &= size < 1e37;
}
