/* Runs a controller on a linear plant, and counts the instructions of each call. board.py writes
 * in.bin and reads out.bin. On the host, the counts mean nothing. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

/* Once, at the start of each run, and at each step. Only the last is counted. */
void setup(const float *data);
void begin(const float *z);
void control(const float *z, float *u);

#ifdef __arm__
#define TIMER ((volatile uint32_t *)0x40000000)
#else
static volatile uint32_t TIMER[3];
#endif
/* The timer counts down every 40 ns, and under -icount shift=7 an instruction takes 128 ns. */
static const double TICKS_PER_INSTRUCTION = 3.2;

__attribute__((noipa)) static void nothing(const float *z, float *u) { (void)z, (void)u; }

__attribute__((noipa)) static void thousand(const float *z, float *u) {
    (void)z, (void)u;
    __asm__ volatile(".rept 1000\n nop\n .endr");
}

__attribute__((noipa)) static long count(void (*call)(const float *, float *), const float *z, float *u) {
    const uint32_t before = TIMER[1];
    call(z, u);
    return (long)((uint32_t)(before - TIMER[1]) / TICKS_PER_INSTRUCTION + 0.5);
}

static void *take(FILE *file, size_t count, size_t size) {
    void *values = malloc(count * size + 1);
    if (!values || fread(values, size, count, file) != count) exit(2);
    return values;
}

int main(void) {
    FILE *in = fopen("in.bin", "rb"), *out = fopen("out.bin", "wb");
    const int32_t *sizes = take(in, 5, sizeof *sizes);
    const int nz = sizes[0], nu = sizes[1], runs = sizes[2], steps = sizes[3];
    const float *plant = take(in, nz * (nz + nu), sizeof(float));
    const float *starts = take(in, runs * nz, sizeof(float));
    float row[nz + nu + 1], next[nz];
    setup(take(in, sizes[4], sizeof(float)));

    TIMER[2] = TIMER[1] = UINT32_MAX, TIMER[0] = 1;
    /* A function's own return is one instruction. */
    const long overhead = count(nothing, row, row) - 1, known = count(thousand, row, row) - overhead;
    if (known != 1 && known != 1001) return 3;

    for (int run = 0; run < runs; run++) {
        for (int i = 0; i < nz; i++) row[i] = starts[run * nz + i];
        begin(row);
        for (int step = 0; step < steps; step++) {
            row[nz + nu] = count(control, row, row + nz) - overhead;
            fwrite(row, sizeof row, 1, out);
            for (int i = 0; i < nz; i++) {
                next[i] = 0;
                for (int j = 0; j < nz + nu; j++) next[i] += plant[i * (nz + nu) + j] * row[j];
            }
            for (int i = 0; i < nz; i++) row[i] = next[i];
        }
    }
    return fclose(out);
}
