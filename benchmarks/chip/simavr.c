/* An ATmega328P for board.py. simavr counts its cycles exactly. */
#include <simavr/sim_avr.h>
#include <stdlib.h>

void *start(uint8_t *image, long size, const int32_t *unused) {
    avr_t *avr = avr_make_mcu_by_name("atmega328p");
    (void)unused;
    avr_init(avr);
    avr_loadcode(avr, image, size, 0);
    return avr;
}

uint8_t *memory(avr_t *avr) { return avr->data; }

/* The cycles until the program reaches the address `to` again, or -1 if it crashes. */
long run(avr_t *avr, long from, long to) {
    const avr_cycle_count_t before = avr->cycle;
    (void)from;
    do {
        if (avr_run(avr) != cpu_Running) return -1;
    } while (avr->pc != to);
    return avr->cycle - before;
}
