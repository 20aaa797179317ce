/* The main loop on an emulated chip. The host stops it in `wait`, leaves a request and its numbers
 * in memory, and counts the cycles until it waits again. */
#include <stdint.h>

typedef void Request(const float *given, float *result);
Request setup, begin, control;

volatile uint8_t request;
__attribute__((aligned(8))) float data[DATA], given[GIVEN], result[RESULT];

static void nothing(const float *given, float *result) { (void)given, (void)result; }
static void set_up(const float *given, float *result) { (void)given, setup(data, result); }
static Request *const requests[] = {nothing, set_up, begin, control};

__attribute__((noinline)) void wait(void) { __asm__ volatile("nop" ::: "memory"); }

int main(void) {
#ifdef __arm__
    /* There is no start-up code to call the constructors of C++. */
    extern void (*__init_array_start[])(void), (*__init_array_end[])(void);
    for (void (**call)(void) = __init_array_start; call < __init_array_end; call++) (*call)();
#endif
    for (;;) {
        wait();
        requests[request](given, result);
    }
}
