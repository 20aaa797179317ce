/* The export, named "law", for driver.c. With STEP, z holds the readings of one tick after another. */
#include "law.h"

#ifdef STEP
static law_state state;
void setup(const float *data) { (void)data, law_reset(&state); }
void control(const float *z, float *u) { law_step(&state, z, u); }
#else
void setup(const float *data) { (void)data; }
void control(const float *z, float *u) { law_control(z, u); }
#endif
void begin(const float *z) { (void)z; }
