/* One operation for firmware.c. prices.py defines REAL and OPERATION. */
#include <math.h>
#include <stdint.h>

volatile REAL first, second, answer;
volatile int32_t whole;

void setup(const float *given, float *unused) {
    /* A double's last digits must not all be 0. */
    (void)unused, first = given[0] / (REAL)1.1, second = given[1] / (REAL)1.1, whole = given[2];
}

void begin(const float *given, float *unused) {
    const REAL a = first, b = second;
    const int32_t n = whole;
    (void)given, (void)unused, (void)b, (void)n, answer = a;
}

void control(const float *given, float *unused) {
    const REAL a = first, b = second;
    const int32_t n = whole;
    (void)given, (void)unused, (void)b, (void)n, OPERATION;
}
