/* GET /v1/metrics. The text is made as it is sent, so any number of zones takes the same memory. */
#include "base/metrics.h"

#include "control/access.h"
#include "control/families.h"
#include "control/sections.h"

#define BATCH_BYTES (64 * KIB)

struct scrape {
	struct body body;
	struct control_call *call;
	struct exposition out;
	const struct metric_family *family;
	size_t index; /* of the family's next zone or disk */
	bool ended;
};

static void write_registry(struct exposition *out)
{
	for (const struct metric *metric = metrics_first(); metric; metric = metric->next) {
		if (!out->name || strcmp(out->name, metric->name) != 0)
			exposition_family(out, metric->name,
					  metric->type == METRIC_TYPE_COUNTER ? "counter" : "gauge",
					  metric->help);
		exposition_sample(out, metric->labels, (double)metric_read(metric));
	}
}

static void write_subject(struct scrape *scrape, const union metric_subject *subject)
{
	scrape->family->write(&scrape->out, (const char *)subject + scrape->family->offset);
	exposition_clear_labels(&scrape->out);
}

static void write_zone(struct scrape *scrape, const struct zone_runtime *runtime)
{
	union metric_subject subject;

	if (!control_sees_zone(scrape->call, runtime->cache.name))
		return;
	if (scrape->family->scope == METRIC_PER_ZONE) {
		traffic_read(runtime->traffic, &subject.zone);
		exposition_add_label(&scrape->out, "zone", runtime->cache.name);
		write_subject(scrape, &subject);
		return;
	}
	for (size_t i = 0; i < origin_group_size(runtime->cache.origins); i++) {
		origin_group_stats(runtime->cache.origins, i, &subject.origin);
		exposition_add_label(&scrape->out, "zone", runtime->cache.name);
		exposition_add_label(&scrape->out, "origin", slice_from_string(subject.origin.url));
		write_subject(scrape, &subject);
	}
}

/* Writes the current family's samples for one subject; false if it was the last. */
static bool write_next_subject(struct scrape *scrape)
{
	struct control_call *call = scrape->call;
	size_t index = scrape->index++;
	union metric_subject subject;

	switch (scrape->family->scope) {
	case METRIC_PER_ZONE:
	case METRIC_PER_ORIGIN:
		/* A member of a cluster may have no zone yet. */
		if (index < call->zone_set->count)
			write_zone(scrape, call->zone_set->items[index]);
		return scrape->index < call->zone_set->count;
	case METRIC_PER_DISK:
		control_read_disk(control_facts(call), index, &subject.disk);
		exposition_add_label(&scrape->out, "disk",
				     slice_from_string(subject.disk.status.path));
		write_subject(scrape, &subject);
		return scrape->index < store_disk_count(control_facts(call)->store);
	case METRIC_PER_NODE:
		subject.node.node = call->service->node;
		subject.node.generation = call->zone_set->generation;
		control_read_process(&subject.node.process);
		write_subject(scrape, &subject);
		break;
	}
	return false;
}

static void advance(struct scrape *scrape)
{
	const struct metric_family *family = scrape->family;
	bool sees_node = control_sees_node(scrape->call);

	if (!family->name) {
		if (sees_node) {
			write_registry(&scrape->out);
			control_expose_sections(scrape->call->service->node, &scrape->out);
		}
		scrape->ended = true;
		return;
	}
	if (sees_node || family->scope == METRIC_PER_ZONE || family->scope == METRIC_PER_ORIGIN) {
		if (!scrape->index)
			exposition_family(&scrape->out, family->name, family->type, family->help);
		if (write_next_subject(scrape))
			return;
	}
	scrape->family++;
	scrape->index = 0;
}

static void fill_batch(struct scrape *scrape)
{
	while (!scrape->ended && buffer_length(&scrape->out.text) < BATCH_BYTES)
		advance(scrape);
}

static enum body_status peek(struct body *body, size_t limit, struct body_piece *piece)
{
	struct scrape *scrape = CONTAINER_OF(body, struct scrape, body);

	if (!buffer_length(&scrape->out.text))
		fill_batch(scrape);
	if (scrape->out.text.failed)
		return BODY_FAILED;

	struct slice text = buffer_slice(&scrape->out.text);

	*piece = (struct body_piece){ .length = MIN(limit, text.length), .data = text.data };
	return text.length ? BODY_READY : BODY_END;
}

static void consume(struct body *body, size_t count)
{
	buffer_consume(&CONTAINER_OF(body, struct scrape, body)->out.text, count);
}

static void release(void *state)
{
	exposition_release(&((struct scrape *)state)->out);
}

void control_get_metrics(struct control_call *call)
{
	struct scrape *scrape = control_call_keep(call, sizeof(*scrape), release);

	if (!scrape)
		return;
	*scrape = (struct scrape){ { peek, consume, NULL }, call, .family = metric_families };
	control_reply_body(call, "text/plain; version=0.0.4; charset=utf-8", &scrape->body,
			   HTTP_LENGTH_UNKNOWN);
}
