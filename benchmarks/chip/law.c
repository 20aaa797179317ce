/* The export, named "law", for firmware.c. */
#include "law.h"

static law_state state;

void setup(const float *data, float *unused) { (void)data, (void)unused; }
void begin(const float *y, float *unused) { (void)y, (void)unused, law_reset(&state); }
/* In double precision, two floats make up each number. */
void control(const float *y, float *u) { law_step(&state, (const law_real *)y, (law_real *)u); }
