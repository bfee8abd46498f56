#include "kernel/terms.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <netinet/in.h>
#include <stdlib.h>
#include <xxhash.h>

static int compare_services(const void *first, const void *second)
{
	const struct xdp_service *a = first, *b = second;

	return memcmp(&a->address, &b->address, sizeof(a->address)) ?: a->port - b->port;
}

struct xdp_terms terms_make(struct xdp_service *services, size_t count, uint16_t tunnel_port)
{
	struct xdp_terms terms = { .tunnel_port = tunnel_port, .service_count = (uint16_t)count };

	qsort(services, count, sizeof(*services), compare_services);
	for (size_t i = 0; i < count; i++) {
		terms.services_digest = XXH32(&services[i].address, sizeof(services[i].address),
					      terms.services_digest + services[i].port);
		if (i < XDP_LISTED_SERVICES)
			terms.services[i] = services[i];
	}
	return terms;
}

bool terms_read(const struct kernel_xdp *xdp, uint32_t id, struct xdp_terms *terms)
{
	*terms = (struct xdp_terms){ 0 };
	return bpf_map_lookup_elem(xdp->terms_fd, &id, terms) == 0;
}

bool terms_write(const struct kernel_xdp *xdp, uint32_t id, const struct xdp_terms *terms)
{
	if (terms->tunnel_port)
		return bpf_map_update_elem(xdp->terms_fd, &id, terms, BPF_ANY) == 0;
	return bpf_map_delete_elem(xdp->terms_fd, &id) == 0 || errno == ENOENT;
}

struct comparison {
	const struct kernel_xdp *xdp;
	const struct roster *roster;
	bool differs[XDP_MAX_MEMBERS]; /* from this node; a member without terms is taken not to */
	struct xdp_terms terms[XDP_MAX_MEMBERS];
};

static size_t listed_count(const struct xdp_terms *terms)
{
	return MIN(terms->service_count, XDP_LISTED_SERVICES);
}

static bool is_among(const struct xdp_service *service, const struct xdp_service *list,
		     size_t count)
{
	for (size_t i = 0; i < count; i++)
		if (list[i].protocol == IPPROTO_TCP && !compare_services(&list[i], service))
			return true;
	return false;
}

/* What a member that differs has beyond its list is unknown, so it gets no packets for that. */
static bool has_service(const struct comparison *comparison, size_t member,
			const struct xdp_service *service)
{
	const struct xdp_terms *terms = &comparison->terms[member];

	if (comparison->differs[member])
		return is_among(service, terms->services, listed_count(terms));
	return is_among(service, comparison->xdp->services, comparison->xdp->service_count);
}

/* The member that gets what no candidate can take; 0 if all have the service, or none does. */
static uint32_t choose_holder(const struct comparison *comparison,
			      const struct xdp_service *service)
{
	const struct roster *roster = comparison->roster;
	uint64_t best_rank = 0;
	size_t holders = 0;

	for (size_t i = 0; i < roster->count; i++) {
		const struct xdp_member *member = &roster->members[i];
		/* Ending in the id, it gives the same on all nodes. */
		uint64_t rank = (uint64_t)!roster_may_be_dead(member) << 33 |
				(uint64_t)(member->state == XDP_MEMBER_ACTIVE) << 32 | member->id;

		if (!has_service(comparison, i, service))
			continue;
		holders++;
		best_rank = MAX(best_rank, rank);
	}
	return holders < roster->count ? (uint32_t)best_rank : 0;
}

/* The entry that makes the program look for the others comes last. */
static bool add_entries(const struct comparison *comparison, const struct xdp_service *service)
{
	uint32_t holder = service->protocol == IPPROTO_TCP ? choose_holder(comparison, service) : 0;
	struct xdp_uneven key = { .service = *service };
	int fd = comparison->xdp->uneven_fd;

	for (size_t i = 0; holder && i < comparison->roster->count; i++) {
		key.member = comparison->roster->members[i].id;
		if (!has_service(comparison, i, service) &&
		    bpf_map_update_elem(fd, &key, &holder, BPF_ANY) != 0)
			return false;
	}
	key.member = 0;
	return !holder || bpf_map_update_elem(fd, &key, &holder, BPF_ANY) == 0;
}

static bool still_holds(const struct comparison *comparison, const struct xdp_uneven *key)
{
	if (!choose_holder(comparison, &key->service))
		return false;
	for (size_t i = 0; i < comparison->roster->count; i++)
		if (comparison->roster->members[i].id == key->member)
			return !has_service(comparison, i, &key->service);
	return !key->member;
}

static void remove_outdated(const struct comparison *comparison)
{
	int fd = comparison->xdp->uneven_fd;
	struct xdp_uneven key, next;
	bool has_next = bpf_map_get_next_key(fd, NULL, &next) == 0;

	while (has_next) {
		key = next;
		has_next = bpf_map_get_next_key(fd, &key, &next) == 0;
		if (!still_holds(comparison, &key))
			bpf_map_delete_elem(fd, &key);
	}
}

bool terms_reconcile(const struct kernel_xdp *xdp, const struct roster *roster,
		     const struct xdp_terms *own)
{
	struct comparison *comparison = calloc(1, sizeof(*comparison));
	bool any_differs = false, done = true;

	if (!comparison)
		return false;
	comparison->xdp = xdp;
	comparison->roster = roster;
	for (size_t i = 0; i < roster->count; i++) {
		struct xdp_terms *terms = &comparison->terms[i];
		uint32_t id = roster->members[i].id;

		comparison->differs[i] = id != roster->self && terms_read(xdp, id, terms) &&
					 terms->services_digest != own->services_digest;
		any_differs |= comparison->differs[i];
	}
	remove_outdated(comparison);
	for (size_t i = 0; any_differs && done && i < xdp->service_count; i++)
		done = add_entries(comparison, &xdp->services[i]);
	for (size_t i = 0; i < roster->count; i++) {
		const struct xdp_terms *terms = &comparison->terms[i];

		for (size_t j = 0; comparison->differs[i] && done && j < listed_count(terms); j++)
			done = add_entries(comparison, &terms->services[j]);
	}
	free(comparison);
	return done;
}
