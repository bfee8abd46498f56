/*
 * Steering among members whose configurations differ. Each is sent packets on its own tunnel port,
 * and only for the services that it has.
 */
#pragma once

#include "kernel/roster.h"
#include "kernel/xdp.h"

/* Sorts the services, and describes them and the port. */
struct xdp_terms terms_make(struct xdp_service *services, size_t count, uint16_t tunnel_port);

/* False for a member that has stated none. */
bool terms_read(const struct kernel_xdp *xdp, uint32_t id, struct xdp_terms *terms);

/* Terms without a tunnel port stand for none. */
bool terms_write(const struct kernel_xdp *xdp, uint32_t id, const struct xdp_terms *terms);

/* Tells the program which services only some of these members have. False sets errno. */
bool terms_reconcile(const struct kernel_xdp *xdp, const struct roster *roster,
		     const struct xdp_terms *own);
