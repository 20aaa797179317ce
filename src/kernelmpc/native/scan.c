/* A recursion over steps and its adjoint, in lanes. scan.py generates the sizes and functions. */

INLINE void gather(vec *to, const double *from, int64_t width, int64_t stride, int64_t first,
                   int64_t rows) {
  for (int i = 0; i < width; i++)
    EACH_LANE to[i][l] = from[(first + l < rows ? first + l : rows - 1) * stride + i];
}

/* The loss of each row and, unless `gradient` is null, the sum of those rows' gradients that are
 * finite. `work` holds steps + 1 states and `steps` drives. */
void scan(int64_t rows, int64_t steps, const double *starts, const double *drives,
          const double *data, const double *shared, vec *work, double *losses, double *gradient) {
  vec theta[SHARED + 1], total[SHARED + 1] = {0}, row_data[DATA + 1];
  vec *states = work, *drive = work + (steps + 1) * STATE;
  for (int i = 0; i < SHARED; i++) theta[i] = splat(shared[i]);
  for (int64_t first = 0; first < rows; first += LANES) {
    vec loss, adjoint[STATE], sum[SHARED + 1] = {0};
    gather(states, starts, STATE, STATE, first, rows);
    gather(drive, drives, steps * DRIVE, steps * DRIVE, first, rows);
    gather(row_data, data, DATA, DATA, first, rows);
    for (int64_t k = 0; k < steps; k++)
      step(states + k * STATE, drive + k * DRIVE, row_data, theta, states + (k + 1) * STATE);
    finish(states + steps * STATE, row_data, &loss, adjoint);
    EACH_LANE if (first + l < rows) losses[first + l] = loss[l];
    if (!gradient) continue;
    for (int64_t k = steps - 1; k >= 0; k--)
      step_back(states + k * STATE, drive + k * DRIVE, row_data, theta, adjoint, sum, adjoint, sum);
    vec probe = loss;
    for (int i = 0; i < SHARED; i++) probe += sum[i];
    mask counts = (mask)(probe - probe == 0);
    EACH_LANE if (first + l >= rows) counts[l] = 0;
    for (int i = 0; i < SHARED; i++) total[i] += pick(counts, sum[i], splat(0));
  }
  for (int i = 0; gradient && i < SHARED; i++) {
    gradient[i] = 0;
    EACH_LANE gradient[i] += total[i][l];
  }
}
