#include "relay/decision.h"

#define FIELD SLICE("Ringside-Route")
#define FORMAT SLICE("1")
#define NOTHING SLICE("-")

static struct slice spell(struct slice word)
{
	return word.length ? word : NOTHING;
}

static struct slice take_word(struct slice *rest)
{
	struct slice word = slice_cut(rest, ' ');

	return slice_equal(word, NOTHING) ? SLICE("") : word;
}

void relay_decision_set(struct http_fields *request, const struct relay_decision *decision)
{
	relay_decision_remove(request);
	if (decision->route_id.length || decision->request_id.length)
		http_fields_add_named(request, FIELD,
				      ARENA_JOIN(request->arena, FORMAT, SLICE(" "),
						 spell(decision->route_id), SLICE(" "),
						 spell(decision->request_id)));
}

bool relay_decision_get(const struct http_fields *request, struct relay_decision *decision)
{
	struct slice rest = http_fields_get_named(request, FIELD);

	*decision = (struct relay_decision){ 0 };
	if (!rest.length)
		return true;
	if (!slice_equal(take_word(&rest), FORMAT))
		return false;
	decision->route_id = take_word(&rest);
	decision->request_id = take_word(&rest);
	return true;
}

void relay_decision_remove(struct http_fields *request)
{
	http_fields_remove_named(request, FIELD);
}
