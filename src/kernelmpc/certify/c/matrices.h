/* Small square matrices, by rows. */

/* out (rest, n) = a' b, for a (n, rest) and b (n, n). Done once for each index of a tensor, this
 * changes all its coordinates. */
static inline void fold(int n, int rest, const double *a, const double *b, double *out) {
    for (int i = 0; i < rest; i++)
        for (int j = 0; j < n; j++) {
            double sum = 0;
            for (int k = 0; k < n; k++) sum += a[k * rest + i] * b[k * n + j];
            out[i * n + j] = sum;
        }
}

static inline void rotate(double *p, double *q, int n, int stride, double c, double s) {
    for (int k = 0; k < n * stride; k += stride) {
        const double a = p[k], b = q[k];
        p[k] = c * a - s * b, q[k] = s * a + c * b;
    }
}

/* The rows of `axes` become the eigenvectors of `a`, nearly, by Jacobi's method. */
static void principal_axes(int n, double *a, double *axes) {
    for (int i = 0; i < n * n; i++) axes[i] = i % (n + 1) == 0;
    for (int sweep = 0; sweep < 3; sweep++)
        for (int p = 0; p < n; p++)
            for (int q = p + 1; q < n; q++) {
                const double off = a[p * n + q], app = a[p * n + p], aqq = a[q * n + q];
                if (!(off * off > 1e-3 * fabs(app * aqq))) continue;
                const double h = (aqq - app) / (2 * off);
                const double t = copysign(1, h) / (fabs(h) + sqrt(h * h + 1)), c = 1 / sqrt(t * t + 1);
                rotate(a + p * n, a + q * n, n, 1, c, t * c);
                rotate(a + p, a + q, n, n, c, t * c);
                rotate(axes + p * n, axes + q * n, n, 1, c, t * c);
            }
}
