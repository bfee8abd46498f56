/*
 * Interfaces that have ports, as a bond has. In generic mode the program runs only after a port has
 * merged packets (GRO), and would take the result for one that is too big for the tunnel.
 */
#pragma once

#include "kernel/xdp.h"

/* Calls `visit` for each port below the interface, at any depth, that merges packets. */
void kernel_visit_merging_ports(int index, void (*visit)(const char *port, void *context),
				void *context);

/* Turns that off, which needs root, and logs the outcome. */
void kernel_stop_merging(const struct kernel_interface *interface);
