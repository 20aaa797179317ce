/* A vector of doubles, one lane per sample, with the functions that generated code calls.
 * No lane ever depends on another, so results do not depend on how samples are grouped. */
#include <math.h>
#include <stdint.h>

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));
#define INLINE static inline __attribute__((always_inline, unused))
#define EACH_LANE for (int l = 0; l < LANES; l++)

int64_t lane_count(void) { return LANES; }

#define BY_LANE(f) \
  INLINE vec v_##f(vec a) { vec r = a; EACH_LANE r[l] = f(a[l]); return r; }
#define BY_LANE2(f) \
  INLINE vec v_##f(vec a, vec b) { vec r = a; EACH_LANE r[l] = f(a[l], b[l]); return r; }

/* `larger` and `smaller` give b if either is NaN. GCC does not find these instructions itself. */
#if LANES == 4 && !defined(__clang__)
#define pick(m, a, b) __builtin_ia32_blendvpd256(b, a, (vec)(m))
#define any(m) __builtin_ia32_movmskpd256((vec)(m))
#define larger __builtin_ia32_maxpd256
#define smaller __builtin_ia32_minpd256
#define v_sqrt __builtin_ia32_sqrtpd256
#define v_floor(a) __builtin_ia32_roundpd256(a, 9)
#else
INLINE vec pick(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }
INLINE int any(mask m) {
  int64_t some = 0;
  EACH_LANE some |= m[l];
  return some != 0;
}
INLINE vec larger(vec a, vec b) { return pick(a > b, a, b); }
INLINE vec smaller(vec a, vec b) { return pick(a < b, a, b); }
BY_LANE(sqrt) BY_LANE(floor)
#endif

/* Macros, since thousands of inlined calls slow the compiler down. */
#define splat(a) ((double)(a) - (vec){0})
#define truth(m) ((vec)((mask)(m) & (mask)splat(1)))
#define v_fabs(a) ((vec)((mask)(a) & INT64_MAX))
#define v_fmax(a, b) pick((b) == (b), larger(a, b), a)
#define v_fmin(a, b) pick((b) == (b), smaller(a, b), a)
INLINE vec v_sign(vec a) { return pick(a > 0, splat(1), pick(a < 0, splat(-1), a)); }
INLINE vec v_copysign(vec a, vec b) { return (vec)((mask)v_fabs(a) | ((mask)b & INT64_MIN)); }

BY_LANE(log1p) BY_LANE(expm1) BY_LANE(acos) BY_LANE(sinh) BY_LANE(cosh) BY_LANE(asinh)
BY_LANE(acosh) BY_LANE(atanh) BY_LANE(erf) BY_LANE(ceil) BY_LANE2(atan2) BY_LANE2(fmod)

/* libm, lane by lane, would take most of the time of a solve. So the commonest functions are
 * series on a reduced argument, and only lanes beyond their range go to libm. */
#define RARE static __attribute__((noinline, cold, unused))
RARE vec by_libm(vec r, vec a, mask far, double (*f)(double)) {
  EACH_LANE if (far[l]) r[l] = f(a[l]);
  return r;
}
RARE vec by_libm2(vec r, vec a, vec b, mask far, double (*f)(double, double)) {
  EACH_LANE if (far[l]) r[l] = f(a[l], b[l]);
  return r;
}

/* c[0] + c[1] q + ..., of an even number of terms, in two chains that run side by side. */
INLINE vec polynomial(const double *c, int terms, vec q) {
  vec even = splat(c[terms - 2]), odd = splat(c[terms - 1]);
  _Pragma("GCC unroll 10") for (int i = terms - 4; i >= 0; i -= 2) {
    even = even * (q * q) + c[i];
    odd = odd * (q * q) + c[i + 1];
  }
  return even + q * odd;
}

#define ROUNDER 0x1.8p52 /* adding it leaves the nearest integer in the low bits */

INLINE vec quarter_turned_sine(vec a, uint64_t quarters) {
  vec shifted = a * 0.63661977236758134308 + ROUNDER, k = shifted - ROUNDER;
  /* pi/2 in parts of 33 bits, whose products with k are exact. */
  vec r = a - k * 0x1.921fb544p0 - k * 0x1.0b4611a6p-34 - k * 0x1.3198a2e037073p-69;
  vec q = r * r, q2 = q * q, q4 = q2 * q2;
  vec s = (-1. / 6 + q * (1. / 120)) + q2 * (-1. / 5040 + q * (1. / 362880)) +
          q4 * ((-1. / 39916800 + q * (1. / 6227020800)) + q2 * (-1. / 1307674368000));
  vec c = (-1. / 2 + q * (1. / 24)) + q2 * (-1. / 720 + q * (1. / 40320)) +
          q4 * ((-1. / 3628800 + q * (1. / 479001600)) +
                q2 * (-1. / 87178291200 + q * (1. / 20922789888000)));
  bits turn = (bits)shifted + quarters;
  vec value = pick(-(mask)(turn & 1), 1 + q * c, r + r * q * s);
  return (vec)((bits)value ^ ((turn & 2) << 62));
}

#define GUARDED(f, beyond, value)                  \
  INLINE vec v_##f(vec a) {                        \
    vec r = value;                                 \
    mask far = beyond;                             \
    return any(far) ? by_libm(r, a, far, f) : r;   \
  }
GUARDED(sin, v_fabs(a) > 1e5, quarter_turned_sine(a, 0))
GUARDED(cos, v_fabs(a) > 1e5, quarter_turned_sine(a, 1))
GUARDED(tan, v_fabs(a) > 1e5, quarter_turned_sine(a, 0) / quarter_turned_sine(a, 1))

#define LOG2_HIGH 0x1.62e42feep-1 /* log 2 in two parts. Products with the first are exact */
#define LOG2_LOW 0x1.a39ef35793c76p-33

/* exp a = 2 half (1 + the result), for a from -700 to 710. */
INLINE vec reduced_exp(vec a, vec *half) {
  vec shifted = a * 1.44269504088896340736 + ROUNDER, k = shifted - ROUNDER;
  vec r = a - k * LOG2_HIGH - k * LOG2_LOW, r2 = r * r, r4 = r2 * r2;
  vec tail = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120)) +
             r4 * ((1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880)) +
                   r4 * ((1. / 3628800 + r * (1. / 39916800)) +
                         r2 * (1. / 479001600 + r * (1. / 6227020800))));
  *half = (vec)(((bits)shifted + 1022) << 52);
  return r + r2 * tail;
}

/* A narrow kernel is often far below 1e-304. That is taken as 0. */
INLINE vec v_exp(vec a) {
  vec half, rest = reduced_exp(smaller(splat(710), larger(splat(-700), a)), &half);
  return pick(a < -700, splat(0), half * (2 + 2 * rest));
}

INLINE vec v_tanh(vec a) {
  vec half, rest = reduced_exp(2 * smaller(splat(20), v_fabs(a)), &half);
  vec grown = 2 * half * rest + (2 * half - 1);
  return v_copysign(grown / (grown + 2), a);
}

/* With a = 2^k m and m about 1, log m = 2 atanh((m - 1) / (m + 1)). */
INLINE vec reduced_log(vec a) {
  static const double series[] = {2. / 3,  2. / 5,  2. / 7,  2. / 9,  2. / 11,
                                  2. / 13, 2. / 15, 2. / 17, 2. / 19, 2. / 21};
  bits exponent = ((bits)a + ((bits)splat(1) - (bits)splat(0.70710678118654752))) >> 52;
  vec m = (vec)((bits)a - ((exponent - 1023) << 52)), s = (m - 1) / (m + 1);
  vec k = (vec)(exponent | (bits)splat(ROUNDER)) - (ROUNDER + 1023);
  return k * LOG2_HIGH + (2 * s + (s * s * s * polynomial(series, 10, s * s) + k * LOG2_LOW));
}
#define EXTREME(a) ~((a > 1e-150) & (a < 1e150))
GUARDED(log, EXTREME(a), reduced_log(a))

/* exp to 1e-11 of its value in half the time, for a from -700 to 700. It is constant beyond. */
INLINE vec rough_exp(vec a) {
  static const double series[] = {1,        1,        1. / 2,    1. / 6,     1. / 24,
                                  1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880};
  a = smaller(splat(700), larger(splat(-700), a));
  vec shifted = a * 1.44269504088896340736 + (ROUNDER + 1023), k = shifted - (ROUNDER + 1023);
  return polynomial(series, 10, a - k * 0.69314718055994530942) * (vec)((bits)shifted << 52);
}

/* The relative error is that of a double times b log a. */
INLINE vec v_pow(vec a, vec b) {
  vec power = b * reduced_log(a), r = v_exp(power);
  mask far = EXTREME(a) | ~(v_fabs(power) < 40);
  return any(far) ? by_libm2(r, a, b, far, pow) : r;
}

INLINE vec v_hypot(vec a, vec b) {
  vec r = v_sqrt(a * a + b * b);
  return any(EXTREME(r)) ? by_libm2(r, a, b, EXTREME(r), hypot) : r;
}

/* The argument is turned back by 0, pi/4 or pi/2, to within tan(pi/8) of 0. */
INLINE vec v_atan(vec a) {
#define TWO_TERMS(n) -1. / n, 1. / (n + 2)
  static const double series[] = {TWO_TERMS(3),  TWO_TERMS(7),  TWO_TERMS(11), TWO_TERMS(15),
                                  TWO_TERMS(19), TWO_TERMS(23), TWO_TERMS(27), TWO_TERMS(31),
                                  TWO_TERMS(35), TWO_TERMS(39)};
  vec x = v_fabs(a);
  mask middle = x > 0.41421356237309505, steep = x > 2.41421356237309505;
  vec t = pick(steep, splat(-1), x - truth(middle)) / pick(steep, x, 1 + truth(middle) * x);
  vec turn = (truth(middle) + truth(steep)) * 0.78539816339744830962;
  return v_copysign(turn + (t + t * t * t * polynomial(series, 20, t * t)), a);
}

INLINE vec v_asin(vec a) {
  /* Taylor's series of (asin x - x) / x^3 in x^2, economised on |x| <= 1/2. */
  static const double series[] = {
      0.16666666666666646, 0.07500000000021978, 0.04464285710146497, 0.030381947490254527,
      0.022372043664706378, 0.017355334434132383, 0.013928781847841394, 0.011882032645784914,
      0.00777143976454152, 0.016129764409156585, -0.010908304348999965, 0.028285381520427928};
  mask wide = v_fabs(a) > 0.5;
  vec q = pick(wide, (1 - v_fabs(a)) * 0.5, a * a), x = pick(wide, v_sqrt(q), v_fabs(a));
  vec r = x + x * q * polynomial(series, 12, q);
  return v_copysign(pick(wide, 1.57079632679489661923 - 2 * r, r), a);
}
