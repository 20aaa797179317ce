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

int lane_count(void) { return LANES; }

INLINE vec splat(double a) { return a - (vec){0}; }
INLINE vec pick(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }
INLINE vec truth(mask m) { return pick(m, splat(1), splat(0)); }
INLINE vec v_fabs(vec a) { return (vec)((mask)a & INT64_MAX); }
INLINE vec v_fmax(vec a, vec b) { return pick(a > b, a, pick(b == b, b, a)); }
INLINE vec v_fmin(vec a, vec b) { return pick(a < b, a, pick(b == b, b, a)); }
INLINE vec v_sign(vec a) {
  return pick(a > 0, splat(1), pick(a < 0, splat(-1), a));
}
INLINE int any(mask m) {
  int64_t some = 0;
  EACH_LANE some |= m[l];
  return some != 0;
}

#define BY_LANE(f) \
  INLINE vec v_##f(vec a) { vec r = a; EACH_LANE r[l] = f(a[l]); return r; }
#define BY_LANE2(f) \
  INLINE vec v_##f(vec a, vec b) { vec r = a; EACH_LANE r[l] = f(a[l], b[l]); return r; }
BY_LANE(sqrt) BY_LANE(log) BY_LANE(log1p) BY_LANE(expm1) BY_LANE(acos) BY_LANE(atan)
BY_LANE(sinh) BY_LANE(cosh) BY_LANE(tanh) BY_LANE(asinh) BY_LANE(acosh) BY_LANE(atanh)
BY_LANE(erf) BY_LANE(floor) BY_LANE(ceil)
BY_LANE2(pow) BY_LANE2(atan2) BY_LANE2(hypot) BY_LANE2(fmod) BY_LANE2(copysign)

/* libm, lane by lane, would take most of the time of a solve. So the commonest functions are
 * series on a reduced argument, and only lanes beyond their range go to libm. */
static __attribute__((noinline, unused)) vec mend(vec r, vec a, mask far, double (*f)(double)) {
  EACH_LANE if (far[l]) r[l] = f(a[l]);
  return r;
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

#define GUARDED(f, limit, value)                                 \
  INLINE vec v_##f(vec a) {                                      \
    vec r = value;                                               \
    mask far = (v_fabs(a) > limit);                        \
    return __builtin_expect(any(far), 0) ? mend(r, a, far, f) : r; \
  }
GUARDED(sin, 1e5, quarter_turned_sine(a, 0))
GUARDED(cos, 1e5, quarter_turned_sine(a, 1))
GUARDED(tan, 1e5, quarter_turned_sine(a, 0) / quarter_turned_sine(a, 1))

INLINE vec reduced_exp(vec a) {
  vec shifted = a * 1.44269504088896340736 + ROUNDER, k = shifted - ROUNDER;
  vec r = a - k * 0x1.62e42feep-1 - k * 0x1.a39ef35793c76p-33;
  vec r2 = r * r, r4 = r2 * r2;
  vec tail = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120)) +
             r4 * ((1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880)) +
                   r4 * ((1. / 3628800 + r * (1. / 39916800)) +
                         r2 * (1. / 479001600 + r * (1. / 6227020800))));
  return (1 + (r + r2 * tail)) * (vec)(((bits)shifted + 1023) << 52);
}
GUARDED(exp, 700, reduced_exp(a))

INLINE vec v_asin(vec a) {
  /* Taylor's series of (asin x - x) / x^3 in x^2, economised on |x| <= 1/2. */
  static const double series[] = {
      0.16666666666666646, 0.07500000000021978, 0.04464285710146497, 0.030381947490254527,
      0.022372043664706378, 0.017355334434132383, 0.013928781847841394, 0.011882032645784914,
      0.00777143976454152, 0.016129764409156585, -0.010908304348999965, 0.028285381520427928};
  mask wide = (v_fabs(a) > 0.5);
  vec q = pick(wide, (1 - v_fabs(a)) * 0.5, a * a), x = pick(wide, v_sqrt(q), v_fabs(a));
  vec even = splat(0), odd = splat(0);
  _Pragma("GCC unroll 6") for (int i = 10; i >= 0; i -= 2) {
    even = even * (q * q) + series[i];
    odd = odd * (q * q) + series[i + 1];
  }
  vec r = x + x * q * (even + q * odd);
  r = pick(wide, 1.57079632679489661923 - 2 * r, r);
  return (vec)((mask)r | ((mask)a & INT64_MIN));
}
