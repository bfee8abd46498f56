#include "edge/node.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <systemd/sd-daemon.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/metrics.h"
#include "config/schema.h"
#include "edge/certificates.h"
#include "edge/worker.h"
#include "http/server.h"
#include "node/parts.h"
#include "upgrade/inheritance.h"

METRIC_COUNTER(reloads_applied, "ringside_reloads_total", "result=\"applied\"",
	       "Reloads of the configuration.");
METRIC_COUNTER(reloads_failed, "ringside_reloads_total", "result=\"failed\"",
	       "Reloads of the configuration.");

const struct node_facts *node_facts(const struct node *node)
{
	return &node->facts;
}

unsigned node_max_connections(const struct node *node, const struct config *config)
{
	return MIN(config->max_connections ?: HTTP_DEFAULT_MAX_CONNECTIONS,
		   node->affordable_connections);
}

void node_note_lack(struct node *node, const char *format, ...)
{
	size_t index = node->facts.lack_count++;
	va_list arguments;

	assert(index < NODE_MAX_LACKS);
	va_start(arguments, format);
	vsnprintf(node->lacks[index].text, sizeof(node->lacks[index].text), format, arguments);
	va_end(arguments);
	node->lack_texts[index] = node->lacks[index].text;
	node->facts.lacks = node->lack_texts;
}

struct zone_set *node_hold_zones(struct node *node)
{
	struct zone_set *zone_set;

	pthread_mutex_lock(&node->zone_set_lock);
	zone_set = node->zone_set;
	refcount_hold(&zone_set->references);
	pthread_mutex_unlock(&node->zone_set_lock);
	return zone_set;
}

void node_poke_workers(struct node *node)
{
	for (unsigned i = 0; i < node->started_workers; i++)
		worker_order(node->workers[i], WORKER_SERVE);
}

void node_free_replaced_zones(struct node *node)
{
	struct list unused;

	list_init(&unused);
	pthread_mutex_lock(&node->zone_set_lock);
	list_for_each(link, &node->replaced_zone_sets) {
		if (atomic_load(&CONTAINER_OF(link, struct zone_set, link)->references.count) ==
		    1) {
			list_remove(link);
			list_append(&unused, link);
		}
	}
	pthread_mutex_unlock(&node->zone_set_lock);
	list_for_each(link, &unused)
		zone_set_drop(CONTAINER_OF(link, struct zone_set, link));
}

static void publish(struct node *node, struct zone_set *zone_set)
{
	pthread_mutex_lock(&node->zone_set_lock);
	if (node->zone_set)
		list_append(&node->replaced_zone_sets, &node->zone_set->link);
	node->zone_set = zone_set;
	atomic_store(&node->generation, zone_set->generation);
	pthread_mutex_unlock(&node->zone_set_lock);
	node_poke_workers(node);
	node_free_replaced_zones(node);
}

bool node_apply(struct node *node, struct config *config, struct error *error)
{
	struct certificates certificates = { 0 };
	struct zone_set *zone_set = NULL;

	if (certificates_load(&certificates, config, node->opener, error))
		zone_set = zone_set_create(config, node->zone_set, node->facts.worker_count, error);
	if (zone_set) {
		certificates_install(&certificates, node->tls, node->facts.admin_tls);
		publish(node, zone_set);
	}
	certificates_release(&certificates);
	return zone_set;
}

static bool reload(struct node *node, struct node_reload_report *report, struct error *error)
{
	struct config *config = config_load(&node->flags, error);

	if (!config || !node->apply_file(node, config, error)) {
		config_drop(config);
		metric_add(&reloads_failed, 1);
		log_line("reload failed, so the running configuration stays: %s", error->text);
		return false;
	}
	report->generation = node->zone_set->generation;
	report->zone_count = node->zone_set->count;
	report->needs_restart.text[0] = '\0';
	schema_list_restarts(config_schema(), node->config, config, &report->needs_restart);
	parts_reloaded(node, config);
	config_drop(config);
	metric_add(&reloads_applied, 1);
	log_line("reloaded: generation %" PRIu64 ", %zu zone%s%s%s", report->generation,
		 report->zone_count, report->zone_count == 1 ? "" : "s",
		 report->needs_restart.text[0] ? "; only a restart applies " : "",
		 report->needs_restart.text);
	return true;
}

static void note_reload(struct node *node, const struct node_reload_report *report,
			const struct error *failure)
{
	struct node_reload_standing *standing = &node->reload_standing;

	pthread_mutex_lock(&node->zone_set_lock);
	if (failure) {
		standing->failure = *failure;
		standing->failed_wall_ms = clock_wall_ms();
	} else {
		*standing = (struct node_reload_standing){ .needs_restart = report->needs_restart };
	}
	pthread_mutex_unlock(&node->zone_set_lock);
}

struct node_reload_standing node_reload_standing(struct node *node)
{
	pthread_mutex_lock(&node->zone_set_lock);

	struct node_reload_standing standing = node->reload_standing;

	pthread_mutex_unlock(&node->zone_set_lock);
	return standing;
}

bool node_reload(struct node *node, struct node_reload_report *report, struct error *error)
{
	bool applied;

	pthread_mutex_lock(&node->reload_lock);
	if (node_state(node) != NODE_STOPPING)
		sd_notifyf(0, "RELOADING=1\nMONOTONIC_USEC=%" PRId64, clock_monotonic_us());
	applied = reload(node, report, error);
	note_reload(node, report, applied ? NULL : error);
	if (node_state(node) != NODE_STOPPING)
		sd_notify(0, "READY=1");
	pthread_mutex_unlock(&node->reload_lock);
	return applied;
}

enum node_state node_state(const struct node *node)
{
	return atomic_load(&node->service_state);
}

bool node_set_draining(struct node *node, bool draining)
{
	enum node_state state = draining ? NODE_READY : NODE_DRAINING;

	if (!atomic_compare_exchange_strong(&node->service_state, &state,
					    draining ? NODE_DRAINING : NODE_READY))
		return state != NODE_STOPPING;
	node_poke_workers(node);
	parts_update(node);
	log_line(draining ? "draining" : "resumed");
	return true;
}

bool node_ask_to_drain(struct node *node, bool draining)
{
	const struct node_presence *presence = node->facts.presence;

	if (inheritance_has_passed())
		return false;
	return presence ? presence->set_draining(node, draining)
			: node_set_draining(node, draining);
}

bool node_is_draining(const struct node *node)
{
	return node_state(node) != NODE_READY || atomic_load(&node->is_asked_to_drain);
}

uint64_t node_running_requests(const struct node *node)
{
	uint64_t count = 0;

	for (unsigned i = 0; i < node->started_workers; i++)
		count += atomic_load_explicit(&node->workers[i]->running_requests,
					      memory_order_relaxed);
	return count;
}
