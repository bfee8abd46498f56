/* GET /v1/metrics. The text is made as it is sent, so any number of zones takes the same memory. */
#include "base/metrics.h"

#include "control/access.h"
#include "control/metrics/exposition.h"
#include "control/metrics/families.h"
#include "control/part.h"

#define BATCH_BYTES (64 * KIB)

struct scrape {
	struct body body;
	struct control_call *call;
	struct exposition out;
	const struct node_part *const *part;
	size_t family; /* in the part's table */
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

/* Writes one subject's samples of one family. False if the part's table has nothing more. */
static bool write_from_table(struct scrape *scrape, const struct metric_table *table)
{
	if (!table || (!table->is_by_zone && !control_sees_node(scrape->call)))
		return false;

	const struct metric_family *family = &table->families[scrape->family];

	if (!family->name)
		return false;
	if (!scrape->index)
		exposition_family(&scrape->out, family->name, family->type, family->help);
	if (!table->write_subject(scrape->call, scrape->index++, family, &scrape->out)) {
		scrape->family++;
		scrape->index = 0;
	}
	return true;
}

static void advance(struct scrape *scrape)
{
	const struct node_part *part = *scrape->part;
	bool sees_node = control_sees_node(scrape->call);

	if (!part) {
		if (sees_node)
			write_registry(&scrape->out);
		scrape->ended = true;
	} else if (!write_from_table(scrape, part->metrics)) {
		if (sees_node && part->expose)
			part->expose(scrape->call->service->node, &scrape->out);
		scrape->part++;
		scrape->family = 0;
	}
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
	*scrape = (struct scrape){ { peek, consume, NULL }, call, .part = node_parts };
	control_reply_body(call, "text/plain; version=0.0.4; charset=utf-8", &scrape->body,
			   HTTP_LENGTH_UNKNOWN);
}
