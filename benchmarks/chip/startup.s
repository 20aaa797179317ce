@ The stack pointer and the reset handler, which turns the FPU on before newlib starts.
    .syntax unified
    .section .vectors, "a"
    .word 0x20100000, reset
    .text
    .thumb_func
reset:
    ldr r0, =0xE000ED88
    ldr r1, =0x00F00000
    str r1, [r0]
    dsb
    isb
    b _start
