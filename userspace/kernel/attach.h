/* Putting the XDP program on interfaces and taking it off, beside other programs. It needs root. */
#pragma once

#include "kernel/xdp.h"

/*
 * Runs the program on these interfaces and no others. Where a former one runs in the same mode,
 * each packet meets one or the other. After a failure none is attached.
 */
bool kernel_xdp_attach(struct kernel_xdp *xdp, const struct kernel_interface *interfaces,
		       size_t count, struct error *error);

/* Detaches what is pinned in the directory and removes that. It refuses while a node uses it. */
bool kernel_detach_all(const char *directory, struct error *error);
