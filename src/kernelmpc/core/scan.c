/* A recursion over steps and its adjoint, in lanes. scan.py generates the sizes and functions. */

/* A run that settles ends in numbers so small that an x86 would crawl through them. */
#ifdef __SSE__
#define FLUSH_TINY \
  const unsigned mode = __builtin_ia32_stmxcsr(); __builtin_ia32_ldmxcsr(mode | 0x8040)
#define KEEP_TINY __builtin_ia32_ldmxcsr(mode)
#else
#define FLUSH_TINY
#define KEEP_TINY
#endif

#define KEPT (STATE + DRIVE + FEATURES + SUM) /* for each step */
#define DRIVE_OF(kept) ((kept) + STATE)
#define FEATURES_OF(kept) (DRIVE_OF(kept) + DRIVE)
#define SUM_OF(kept) (FEATURES_OF(kept) + FEATURES)

INLINE void gather(vec *to, const double *from, int64_t width, int64_t stride, int64_t first,
                   int64_t rows) {
  for (int i = 0; i < width; i++)
    EACH_LANE to[i][l] = from[(first + l < rows ? first + l : rows - 1) * stride + i];
}

INLINE void scatter(double *to, const vec *from, int64_t width, int64_t first, int64_t rows) {
  EACH_LANE if (first + l < rows)
    for (int i = 0; i < width; i++) to[(first + l) * width + i] = from[i][l];
}

int64_t work_size(int64_t steps, int64_t terms) {
  return LANES * ((steps + 1) * KEPT + 2 * (SHARED + terms * (TERM + PREPARED)));
}

/* Each row's results and, unless `seeds` is null, the gradient of seed . results in `numbers`. */
void scan(int64_t rows, int64_t steps, int64_t terms, const double *starts, const double *drives,
          const double *data, const double *numbers, const double *seeds, vec *work,
          double *results, double *gradients) {
  const int64_t count = SHARED + terms * TERM, all = terms * PREPARED;
  vec *theta = work, *slope = theta + count, *prepared = slope + count;
  vec *by_prepared = prepared + all;
  /* Without gradients, each step overwrites the one before. */
  const int64_t stride = seeds ? KEPT : 0;
  vec *tape = by_prepared + all, *end = tape + steps * stride;
  FLUSH_TINY;
  for (int64_t i = 0; i < count; i++) theta[i] = splat(numbers[i]);
  for (int64_t j = 0; j < terms; j++) prepare(theta + SHARED + j * TERM, prepared + j * PREPARED);
  for (int64_t first = 0; first < rows; first += LANES) {
    vec row[DATA + 1], result[RESULTS], seed[RESULTS], adjoint[STATE], by_sum[SUM];
    gather(tape, starts, STATE, STATE, first, rows);
    gather(row, data, DATA, DATA, first, rows);
    for (int64_t k = 0; k < steps; k++) {
      vec *kept = tape + k * stride, sum[SUM] = {0};
      gather(DRIVE_OF(kept), drives + k * DRIVE, DRIVE, steps * DRIVE, first, rows);
      features(kept, DRIVE_OF(kept), FEATURES_OF(kept));
      for (int64_t j = 0; j < all; j += PREPARED) term(FEATURES_OF(kept), prepared + j, sum, sum);
      for (int i = 0; i < SUM; i++) SUM_OF(kept)[i] = sum[i];
      step(kept, DRIVE_OF(kept), row, theta, sum, kept + stride);
    }
    finish(end, row, result);
    scatter(results, result, RESULTS, first, rows);
    if (!seeds) continue;

    gather(seed, seeds, RESULTS, RESULTS, first, rows);
    finish_back(end, row, seed, adjoint);
    for (int64_t i = 0; i < SHARED; i++) slope[i] = splat(0);
    for (int64_t i = 0; i < all; i++) by_prepared[i] = splat(0);
    for (int64_t k = steps - 1; k >= 0; k--) {
      vec *kept = tape + k * KEPT, by_features[FEATURES] = {0};
      step_back(kept, DRIVE_OF(kept), row, theta, SUM_OF(kept), adjoint, slope, adjoint, slope,
                by_sum);
      for (int64_t j = 0; j < all; j += PREPARED)
        term_back(FEATURES_OF(kept), prepared + j, by_sum, by_features, by_prepared + j,
                  by_features, by_prepared + j);
      features_back(kept, DRIVE_OF(kept), by_features, adjoint, adjoint);
    }
    for (int64_t j = 0, at = SHARED; j < all; j += PREPARED, at += TERM)
      prepare_back(theta + at, by_prepared + j, slope + at);
    scatter(gradients, slope, count, first, rows);
  }
  KEEP_TINY;
}
