/* Functions of one form: a chord, and how far the curvature lets the function leave it. */

/* What is assumed of this machine's libm: a relative error below 16 units in the last place. */
#define LIBM 0x1p-48
/* Lifts a curvature that is computed without cancellation, from a few calls of libm. */
#define ROUGHLY (1 + 0x1p-30)

/* The Matern kernel of a squared distance t. It falls, and its curvature is 25/12 exp(-r). */
static inline double matern(double t) {
    const double r = sqrt(5 * t);
    return (1 + r + r * r / 3) * exp(-r);
}

static inline double function_value(int op, double x, double power) {
    switch (op) {
    case SQ: return x * x;
    case INV: return 1 / x;
    case SQRT: return sqrt(x);
    case POWER: return pow(x, power);
    case EXP: return exp(x);
    case LOG: return log(x);
    case SIN: return sin(x);
    case COS: return cos(x);
    case TAN: return tan(x);
    case ASIN: return asin(x);
    case ACOS: return acos(x);
    case ATAN: return atan(x);
    case SINH: return sinh(x);
    case COSH: return cosh(x);
    case TANH: return tanh(x);
    case ERF: return erf(x);
    default: return matern(x);
    }
}

/* Whether the function is continuous on [lo, hi]. Where it is not defined, its ends tell. */
static inline int continuous(int op, double lo, double hi) {
    if (op == INV) return lo > 0 || hi < 0;
    if (op == POWER) return lo >= 0;
    if (op == TAN) return hi - lo < 3 && (cos(lo) > 0) == (cos(hi) > 0);
    return 1;
}

/* f'' at x, where f(x) = y. For these functions it is monotone, or else positive and convex. */
static inline double curvature(int op, double x, double y, double power) {
    switch (op) {
    case SQ: return 2;
    case INV: return 2 * y * y * y;
    case SQRT: return -0.25 / y / y / y;
    case POWER: return power * (power - 1) * pow(x, power - 2);
    case LOG: return -1 / x / x;
    case TAN: return 2 * y * (1 + y * y);
    case ASIN: return x * pow((1 - x) * (1 + x), -1.5);
    case ACOS: return -x * pow((1 - x) * (1 + x), -1.5);
    case MATERN: return 25.0 / 12 * exp(-sqrt(5 * x));
    default: return y;
    }
}

/* For these three, |f''(x)| <= |x| times this for all |x| >= near, and f'' has the sign of -x. */
static inline double flattening(int op, double near) {
    if (op == ATAN) return 2 / (1 + near * near) / (1 + near * near);
    return op == TANH ? 2 / cosh(near) / cosh(near) : 2.26 * exp(-near * near);
}

/* Bounds on f'' over [lo, hi]: it lies in [-*concave, *convex]. f is fl and fh at the ends. */
static inline void bend(int op, double lo, double hi, double fl, double fh, double power,
                        double *convex, double *concave) {
    if (op == SIN || op == COS) {
        const double sag = (hi - lo) * (hi - lo) / 8 * ROUGHLY + 2 * LIBM;
        *convex = least(sag - least(fl, fh), 1);
        *concave = least(sag + most(fl, fh), 1);
    } else if (op == ATAN || op == TANH || op == ERF) {
        const double slope = flattening(op, most(0, most(lo, -hi))) + TINY;
        *convex = least(-lo * slope, 1);
        *concave = least(hi * slope, 1);
    } else {
        const double a = curvature(op, lo, fl, power), b = curvature(op, hi, fh, power);
        *convex = a == a && b == b ? most(a, b) : INFINITY;
        *concave = a == a && b == b ? -least(a, b) : INFINITY;
    }
    *convex = most(*convex, 0) * ROUGHLY;
    *concave = most(*concave, 0) * ROUGHLY;
}

static inline void apply(Form *out, int op, const Form *x, double power) {
    const double lo = x->lo, hi = x->hi, width = hi - lo;
    const double fl = function_value(op, lo, power), fh = function_value(op, hi, power);
    if (!(fabs(fl) + fabs(fh) < LARGEST && continuous(op, lo, hi))) {
        out->ok = 0;
        return;
    }
    /* exp(-r) magnifies the rounding of r by r, which is below 746 wherever it is not 0. */
    const double error = op == MATERN ? 0x1p-40 : op <= SQRT ? 2 * U : LIBM;
    const double slack = error * most(fabs(fl), fabs(fh)) * UP + TINY;
    double convex, concave;
    bend(op, lo, hi, fl, fh, power, &convex, &concave);
    const double under = convex * width * width / 8, over = concave * width * width / 8;

    double bottom = least(fl, fh), top = most(fl, fh);
    if (op == SIN || op == COS) {
        bottom = most(below(bottom - (under + slack) * UP), -1);
        top = least(above(top + (over + slack) * UP), 1);
    } else {
        if ((op == SQ || op == COSH) && lo < 0 && hi > 0) bottom = op == COSH;
        bottom = below(bottom - (error * fabs(bottom) + TINY) * UP);
        top = above(top + (error * fabs(top) + TINY) * UP);
        if (op == SQ || op == SQRT || op == POWER || op == EXP || op == MATERN)
            bottom = most(bottom, 0);
    }

    /* For any slope s, f(x) - s x lies within `under` and `over` of its values at the ends. */
    const double s = (fh - fl) / width, gl = fl - s * lo, gh = fh - s * hi;
    double low = least(gl, gh) - under, high = most(gl, gh) + over;
    if (op == EXP && width > 0.5 && s > TINY) {
        /* exp(x) - s x is least at log s. */
        const double at = log(s);
        low = most(low, s * (1 - at) - 2 * LIBM * s * (1 + fabs(at)));
    }
    if (!(high - low < top - bottom && fabs(s) < LARGEST)) return between(out, bottom, top);
    const double size = fabs(s) * most(-lo, hi) + fabs(gl) + fabs(gh) + fabs(low) + fabs(high);
    mix(out, s, x, 0, &NOTHING, (low + high) / 2, (high - low) / 2 + slack + 2 * U * size);
    confine(out, bottom, top);
}
