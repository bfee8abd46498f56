#include "control/access.h"

#include "upgrade/inheritance.h"
#include <openssl/crypto.h>
#include <openssl/sha.h>

/* Digests are compared, and all of them, so the time shows neither length nor position. */
static const struct config_token *find_token(const struct config_admin *admin, struct slice secret)
{
	unsigned char given[SHA256_DIGEST_LENGTH], known[SHA256_DIGEST_LENGTH];
	const struct config_token *found = NULL;

	if (!SHA256((const unsigned char *)secret.data, secret.length, given))
		return NULL;
	for (size_t i = 0; i < admin->tokens.count; i++) {
		const struct config_token *token = &admin->tokens.items[i];

		if (SHA256((const unsigned char *)token->secret.data, token->secret.length,
			   known) &&
		    CRYPTO_memcmp(given, known, sizeof(known)) == 0)
			found = token;
	}
	return found;
}

bool control_authenticate(struct control_call *call)
{
	if (call->local || (call->route && call->route->flags & CONTROL_PUBLIC))
		return true;

	struct slice secret = http_fields_get(&call->exchange->request.fields, HTTP_AUTHORIZATION);

	if (!slice_equal_nocase(slice_cut(&secret, ' '), SLICE("Bearer")) || !secret.length)
		return control_fail(call, CONTROL_UNAUTHORIZED,
				    "send a token, as \"Authorization: Bearer TOKEN\"");
	call->token = find_token(&call->zone_set->config->admin, slice_trim(secret));
	return call->token || control_fail(call, CONTROL_UNAUTHORIZED, "the token is not known");
}

bool control_authorise(struct control_call *call)
{
	const struct control_route *route = call->route;

	if (route->flags & CONTROL_PUBLIC)
		return true;
	/* A drain, say, would change only this process, which no longer is the node. */
	if ((route->flags & CONTROL_CHANGES_NODE) == CONTROL_CHANGES_NODE &&
	    inheritance_has_passed())
		return control_fail(call, CONTROL_UNAVAILABLE,
				    "the node has just been upgraded; repeat the command");
	/* With the socket forwarded to view the status page, any other page could post to it. */
	if (call->local && route->flags & CONTROL_CHANGES &&
	    http_fields_has(&call->exchange->request.fields, HTTP_ORIGIN))
		return control_fail(call, CONTROL_FORBIDDEN,
				    "a web page may not make changes through the control socket");
	if (call->local)
		return true;
	if (call->token->role < route->role)
		return control_fail(
			call, CONTROL_FORBIDDEN, "this needs the role %s, and the token has %s",
			control_role_name(route->role), control_role_name(call->token->role));
	if (route->flags & CONTROL_WHOLE_NODE && !control_sees_node(call))
		return control_fail(
			call, CONTROL_FORBIDDEN,
			"this concerns the whole node, and the token is limited to zones");
	return true;
}

bool control_sees_node(const struct control_call *call)
{
	return call->local || !call->token->zones.count;
}

bool control_sees_zone(const struct control_call *call, struct slice name)
{
	if (control_sees_node(call))
		return true;
	for (size_t i = 0; i < call->token->zones.count; i++)
		if (slice_equal(call->token->zones.items[i], name))
			return true;
	return false;
}

struct zone_runtime *control_find_zone(struct control_call *call, struct slice name)
{
	/* Scope comes first, so that a limited token cannot learn which other zones exist. */
	if (!control_sees_zone(call, name)) {
		control_reply_fault(call, CONTROL_FORBIDDEN,
				    "the token is not for the zone \"%.*s\"", SLICE_PRINT(name));
		return NULL;
	}

	struct zone_runtime *runtime = zone_set_find_by_name(call->zone_set, name);

	if (!runtime)
		control_reply_fault(call, CONTROL_NOT_FOUND, "there is no zone \"%.*s\"",
				    SLICE_PRINT(name));
	return runtime;
}

const struct zone_runtime *control_visible_zone(const struct control_call *call, size_t index)
{
	const struct zone_set *zone_set = call->zone_set;

	return index < zone_set->count &&
			       control_sees_zone(call, zone_set->items[index]->cache.name)
		       ? zone_set->items[index]
		       : NULL;
}
