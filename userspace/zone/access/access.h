/* A zone's access rules. A request must pass every rule that covers its path. */
#pragma once

#include "zone/access/jwt.h"
#include "zone/access/secure_link.h"
#include "zone/access/signed_link.h"

struct access_rule {
	struct slice_list paths; /* through path_fold_letters() */
	struct slice_list except;
	struct cidr_list allow, deny;
	struct country_list countries, deny_countries;

	/* If any is set, a valid token of one of those kinds is needed. */
	struct signed_link *signed_link;
	struct secure_link *secure_link;
	struct jwt *jwt;
};

enum access_result {
	ACCESS_GRANTED,
	/* Each three are in the order of enum token_result. */
	ACCESS_LINK_MISSING,
	ACCESS_LINK_INVALID,
	ACCESS_LINK_EXPIRED,
	ACCESS_JWT_MISSING,
	ACCESS_JWT_INVALID,
	ACCESS_JWT_EXPIRED,
};

/* `path` is normalised and decoded. Where origins may differ on what it names, the rule holds. */
bool access_rule_covers(const struct access_rule *rule, struct slice path);

bool access_admits_address(const struct zone *zone, const struct token_request *request);

/* Sets `used_authorization` if a JWT in that field passed. */
enum access_result access_check_tokens(const struct zone *zone, const struct token_request *request,
				       bool *used_authorization);

/* Sets the members of the zone and its routes that follow from all their rules; false without
 * memory. */
bool access_prepare(struct zone *zone, struct arena *arena);

/* Whether any of its own rules needs a client's country. */
bool access_uses_countries(const struct zone *zone);
