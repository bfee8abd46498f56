/* What the sockmap programs have done. */
#include "control/metrics/exposition.h"
#include "kernel/sockmap.h"
#include "relay/sockmap/part/part.h"

json_t *sockmap_describe(struct node *node)
{
	struct sockmap *sockmap = node_facts(node)->sockmap;
	uint64_t counts[SOCKMAP_REASON_COUNT];

	if (!sockmap || !sockmap_read_counts(sockmap, counts))
		return NULL;

	json_int_t connections = (json_int_t)sockmap_session_count(sockmap);
	json_int_t requests = (json_int_t)counts[SOCKMAP_REASON_request];

	return json_pack("{sI sI s[o]}", "connections", connections, "requests", requests,
			 "summary",
			 json_sprintf("%lld request(s) sharded in the kernel, %lld connection(s)",
				      requests, connections));
}

void sockmap_expose(struct node *node, struct exposition *out)
{
	struct sockmap *sockmap = node_facts(node)->sockmap;
	uint64_t counts[SOCKMAP_REASON_COUNT];

	exposition_family(out, "ringside_sockmap_connections", "gauge",
			  "Client connections that the sockmap programs read.");
	if (sockmap)
		exposition_sample(out, "", (double)sockmap_session_count(sockmap));
	exposition_family(out, "ringside_sockmap_segments_total", "counter",
			  "Segments that the sockmap programs have seen, by verdict and reason.");
	if (!sockmap || !sockmap_read_counts(sockmap, counts))
		return;
#define X(reason, verdict)                                                        \
	exposition_sample(out, "verdict=\"" #verdict "\",reason=\"" #reason "\"", \
			  (double)counts[SOCKMAP_REASON_##reason]);
	SOCKMAP_REASONS(X)
#undef X
}
