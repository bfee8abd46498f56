/* A device_io that passes everything to the kernel, except what a test has it hold up or fail. */
#pragma once

#include "store/device.h"

enum fault {
	FAULT_HOLD_READS = 1 << 0,
	FAULT_HOLD_WRITES = 1 << 1,
	FAULT_FAIL_READS = 1 << 2,
	FAULT_FAIL_WRITES = 1 << 3,
	FAULT_COLD = 1 << 4, /* nothing can be read without waiting; the read faults imply it */
};

extern const struct device_io faults_io;

/* Replaces the faults, which concern only that path, and lets go what is no longer held. */
void faults_set(const char *path, unsigned faults);

/* That sector of the path cannot be read until it is written. faults_set() mends it too. */
void faults_spoil(const char *path, uint64_t offset);

void faults_wait_until_holding(unsigned count);
unsigned faults_holding(void);

/* Calls to read on any path so far, waiting or not. */
uint64_t faults_reads(void);
