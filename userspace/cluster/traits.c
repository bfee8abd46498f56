#include "cluster/traits.h"

#include "base/log.h"
#include "cluster/private.h"

struct member cluster_own(struct cluster *cluster)
{
	pthread_mutex_lock(&cluster->lock);

	struct member own = cluster->own;

	pthread_mutex_unlock(&cluster->lock);
	return own;
}

/* `field` is part of the node's own record. True if it was different. */
static bool change(struct cluster *cluster, void *field, const void *value, size_t size)
{
	pthread_mutex_lock(&cluster->lock);

	bool differs = memcmp(field, value, size) != 0;

	if (differs) {
		memcpy(field, value, size);
		cluster->own_is_unpublished = true;
		pthread_cond_broadcast(&cluster->changed);
	}
	pthread_mutex_unlock(&cluster->lock);
	return differs;
}

void cluster_set_services(struct cluster *cluster, const struct member_traits *traits)
{
	change(cluster, &cluster->own.traits, traits,
	       offsetof(struct member_traits, zone_difference));
}

void cluster_set_degraded(struct cluster *cluster, bool degraded)
{
	change(cluster, &cluster->own.degraded, &degraded, sizeof(degraded));
}

void member_set_zone_difference(struct member_traits *traits, const char *text)
{
	memset(traits->zone_difference, 0, sizeof(traits->zone_difference));
	for (size_t i = 0; text[i] && i < sizeof(traits->zone_difference) - 1; i++)
		traits->zone_difference[i] =
			(char)(text[i] >= ' ' && text[i] <= '~' ? text[i] : '?');
}

/* Such a member never stands back itself, so some member always stays. */
static bool another_serves_as_published(struct cluster *cluster)
{
	struct cluster_view *view = cluster_hold_view(cluster);
	bool found = false;

	for (const struct member *at = view->members; at < view->members + view->member_count; at++)
		found |= at->state == MEMBER_ACTIVE && at->traits.are_known &&
			 !*at->traits.zone_difference &&
			 strcmp(at->name, cluster->settings->node) != 0;
	cluster_view_drop(view);
	return found;
}

void cluster_judge_zones(struct cluster *cluster, bool has_zones, const char *difference)
{
	enum cluster_fitness fitness = has_zones ? CLUSTER_FIT : CLUSTER_WITHOUT_ZONES;
	struct member_traits traits;

	member_set_zone_difference(&traits, difference);
	if (change(cluster, cluster->own.traits.zone_difference, traits.zone_difference,
		   sizeof(traits.zone_difference)) &&
	    *difference)
		log_line("this node %s", difference);
	/* Before it has joined it cannot know the others, and must not be given work meanwhile. */
	if (has_zones && *difference &&
	    (!cluster->keeper_started || another_serves_as_published(cluster)))
		fitness = CLUSTER_STANDS_BACK;
	atomic_store(&cluster->fitness, fitness);
}

enum cluster_fitness cluster_fitness(const struct cluster *cluster)
{
	return cluster ? atomic_load(&cluster->fitness) : CLUSTER_FIT;
}

/* Each gives -1 for a member that has no such trait. */

static int64_t port_of(const struct member *member)
{
	return member->traits.tunnel_port ?: -1;
}

static int64_t services_of(const struct member *member)
{
	return member->traits.are_known ? (int64_t)member->traits.services_digest : -1;
}

/* The first member that has the commonest value, or NULL if none has any. */
static const struct member *find_usual(const struct cluster_view *view,
				       int64_t (*trait)(const struct member *member))
{
	const struct member *usual = NULL, *end = view->members + view->member_count;
	size_t most = 0;

	for (const struct member *at = view->members; at < end; at++) {
		size_t alike = 0;

		for (const struct member *other = at; trait(at) >= 0 && other < end; other++)
			alike += trait(other) == trait(at);
		if (alike > most) {
			most = alike;
			usual = at;
		}
	}
	return usual;
}

/* One that `member` lists and `other` certainly lacks, or NULL. */
static const struct address *find_extra(const struct member *member, const struct member *other)
{
	if (other->traits.service_count > MEMBER_LISTED_SERVICES)
		return NULL;
	for (size_t i = 0; i < member_listed_services(&member->traits); i++) {
		const struct address *service = &member->traits.services[i];
		bool is_shared = false;

		for (size_t j = 0; j < other->traits.service_count; j++)
			is_shared |=
				!memcmp(service, &other->traits.services[j], address_size(service));
		if (!is_shared)
			return service;
	}
	return NULL;
}

static void name_services(json_t *sentences, const struct member *odd, const struct member *usual)
{
	const struct address *missing = find_extra(usual, odd), *extra = find_extra(odd, usual);
	char text[ADDRESS_TEXT_BYTES];

	if (missing)
		json_array_append_new(sentences,
				      json_sprintf("%s lacks the service address %s, which %s has",
						   odd->name, address_format(missing, text).data,
						   usual->name));
	if (extra)
		json_array_append_new(sentences,
				      json_sprintf("%s has the service address %s, which %s lacks",
						   odd->name, address_format(extra, text).data,
						   usual->name));
	if (!missing && !extra)
		json_array_append_new(
			sentences, json_sprintf("%s has other service addresses or ports than %s",
						odd->name, usual->name));
}

json_t *cluster_view_differences(const struct cluster_view *view)
{
	const struct member *usual_port = find_usual(view, port_of);
	const struct member *usual_services = find_usual(view, services_of);
	json_t *sentences = json_array();

	for (const struct member *at = view->members; at < view->members + view->member_count;
	     at++) {
		if (usual_port && port_of(at) >= 0 && port_of(at) != port_of(usual_port))
			json_array_append_new(
				sentences,
				json_sprintf("%s has the tunnel_port %u, and %s has %u", at->name,
					     at->traits.tunnel_port, usual_port->name,
					     usual_port->traits.tunnel_port));
		if (usual_services && services_of(at) >= 0 &&
		    services_of(at) != services_of(usual_services))
			name_services(sentences, at, usual_services);
		if (*at->traits.zone_difference)
			json_array_append_new(sentences, json_sprintf("%s %s", at->name,
								      at->traits.zone_difference));
	}
	return sentences;
}
