/* A Cortex-M for board.py. Unicorn runs the Thumb code, and each instruction is charged the cycles
 * that board.py has looked up for it. */
#include <stdlib.h>
#include <string.h>
#include <unicorn/unicorn.h>

enum { MEMORY = 1 << 24 };

typedef struct {
    uc_engine *engine;
    uint8_t *memory;
    /* What a jump adds, and then for each halfword the cycles of all the code before it. */
    const int32_t *table;
    uint64_t next;
    long cycles;
} Core;

static void on_block(uc_engine *engine, uint64_t address, uint32_t size, void *data) {
    Core *core = data;
    const int32_t *before = core->table + 1;
    (void)engine;
    core->cycles += before[(address + size) / 2] - before[address / 2];
    if (address != core->next) core->cycles += core->table[0];
    core->next = address + size;
}

void *start(const uint8_t *image, long size, const int32_t *table) {
    Core *core = calloc(1, sizeof *core);
    const uint32_t stack = MEMORY, access = 0xf << 20, enabled = 1 << 30;
    uc_hook hook;
    core->memory = memcpy(calloc(MEMORY, 1), image, size), core->table = table;
    uc_open(UC_ARCH_ARM, UC_MODE_THUMB, &core->engine);
    uc_mem_map_ptr(core->engine, 0, MEMORY, UC_PROT_ALL, core->memory);
    uc_reg_write(core->engine, UC_ARM_REG_SP, &stack);
    uc_reg_write(core->engine, UC_ARM_REG_C1_C0_2, &access);
    uc_reg_write(core->engine, UC_ARM_REG_FPEXC, &enabled);
    uc_hook_add(core->engine, &hook, UC_HOOK_BLOCK, on_block, core, 1, 0);
    return core;
}

uint8_t *memory(Core *core) { return core->memory; }

/* The cycles from one address to another, or -1 if the program crashes. */
long run(Core *core, long from, long to) {
    core->cycles = 0;
    return uc_emu_start(core->engine, from | 1, to, 0, 0) ? -1 : core->cycles;
}
