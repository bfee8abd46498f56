/* The keys of an access rule. */
#include "zone/settings.h"
#include <openssl/evp.h>

#include "config/values.h"
#include "zone/access/access.h"
#include "zone/path.h"

/* The current key, and the one that is being brought in or retired. */
#define MAX_KEYS 2

static bool check_key_count(struct reader *reader, const struct document_node *node, size_t count)
{
	return count <= MAX_KEYS ||
	       reader_fail(reader, node, "at most %d keys can be in use at once", MAX_KEYS);
}

static bool read_parameter(struct reader *reader, const struct document_node *node, void *value)
{
	if (!value_is_word(node->text, "-._~"))
		return reader_fail(reader, node, "\"%.64s\" is not the name of a query parameter",
				   node->text.data);
	return schema_read(reader, &text_value, node, value);
}

static const struct value_type parameter_value = VALUE(struct slice, read_parameter);

static const struct key signed_link_keys[] = {
	KEY(signed_link, "secrets", secrets, secret_value, "one key, or two during a rotation",
	    .flags = KEY_LIST | KEY_REQUIRED),
	KEY(signed_link, "parameter", parameter, parameter_value,
	    "the query parameter that carries the token", .fallback = "token"),
	KEY(signed_link, "bind_address", bind_address, switch_value,
	    "whether a link works from one address only", .fallback = "false"),
	{ 0 },
};

static bool finish_signed_link(struct reader *reader, const struct document_node *node, void *value)
{
	const struct signed_link *link = value;

	for (size_t i = 0; i < link->secrets.count; i++)
		if (!value_check_strength(reader, node, link->secrets.items[i]))
			return false;
	return check_key_count(reader, node, link->secrets.count);
}

static const struct value_type signed_link_section =
	SECTION(signed_link, signed_link_keys, .finish = finish_signed_link);

static const struct key secure_link_keys[] = {
	KEY(secure_link, "expression", expression, text_value,
	    "nginx's secure_link_md5, with $secret for the secret",
	    .flags = KEY_REQUIRED | KEY_NGINX_TEXT),
	KEY(secure_link, "secrets", secrets, secret_value, "one secret, or two during a rotation",
	    .flags = KEY_LIST | KEY_REQUIRED),
	KEY(secure_link, "hash_parameter", hash_parameter, parameter_value,
	    "the query parameter that carries the hash", .fallback = "md5"),
	KEY(secure_link, "expires_parameter", expires_parameter, parameter_value,
	    "the query parameter that carries the expiry", .fallback = "expires"),
	{ 0 },
};

static bool finish_secure_link(struct reader *reader, const struct document_node *node, void *value)
{
	struct secure_link *link = value;
	struct error error;

	if (!secure_link_prepare(link, &error))
		return reader_fail(reader, document_find(node, "expression"), "%s", error.text);
	if (!link->expires && document_find(node, "expires_parameter"))
		return reader_fail(
			reader, node,
			"links would never expire; put $secure_link_expires in the expression");
	return check_key_count(reader, node, link->secrets.count);
}

static const struct value_type secure_link_section =
	SECTION(secure_link, secure_link_keys, .finish = finish_secure_link);

static void free_public_key(struct config_resource *resource)
{
	EVP_PKEY_free(CONTAINER_OF(resource, struct public_key, resource)->key);
}

static bool read_public_key(struct reader *reader, const struct document_node *node, void *value)
{
	struct buffer pem = { 0 };
	bool ok = value_read_file(reader, node, &pem);

	if (ok && !public_key_parse(value, buffer_slice(&pem)))
		ok = reader_fail(reader, node, "%s holds no PEM public key or certificate",
				 node->text.data);
	reader_keep(reader, &((struct public_key *)value)->resource, free_public_key);
	buffer_release(&pem);
	return ok;
}

static const struct value_type public_key_value = VALUE(struct public_key, read_public_key);

static const struct value_type algorithm_value = CHOICE(jwt_algorithm, JWT_ALGORITHM_NAMES);

static const struct key jwt_keys[] = {
	KEY(jwt, "algorithm", algorithm, algorithm_value, "HS256, RS256 or ES256",
	    .flags = KEY_REQUIRED),
	KEY(jwt, "secrets", secrets, secret_value, "the keys for HS256", .flags = KEY_LIST),
	KEY(jwt, "public_keys", public_keys, public_key_value, "PEM files for RS256 or ES256",
	    .flags = KEY_LIST),
	KEY(jwt, "issuer", issuer, text_value, "what the iss claim must be"),
	KEY(jwt, "audience", audience, text_value,
	    "what the aud claim must include; without it, a token may have none"),
	KEY(jwt, "leeway", leeway_ms, duration_value, "the allowance for clocks that differ",
	    .fallback = "0s"),
	KEY(jwt, "parameter", parameter, parameter_value,
	    "a query parameter that may carry the token"),
	KEY(jwt, "cookie", cookie, token_value, "a cookie that may carry the token"),
	{ 0 },
};

static bool finish_jwt(struct reader *reader, const struct document_node *node, void *value)
{
	const struct jwt *jwt = value;
	struct error error;

	if (!jwt_check_keys(jwt, &error))
		return reader_fail(reader, node, "%s", error.text);
	return check_key_count(reader, node, jwt->secrets.count + jwt->public_keys.count);
}

static const struct value_type jwt_section = SECTION(jwt, jwt_keys, .finish = finish_jwt);

static const struct key rule_keys[] = {
	KEY(access_rule, "paths", paths, pattern_value, "the paths that the rule covers",
	    .flags = KEY_FILTER),
	KEY(access_rule, "except", except, pattern_value, "the paths that it leaves out",
	    .flags = KEY_LIST),
	KEY(access_rule, "allow", allow, network_value, "the only networks that are let in",
	    .flags = KEY_FILTER),
	KEY(access_rule, "deny", deny, network_value, "networks that are kept out",
	    .flags = KEY_LIST),
	KEY(access_rule, "countries", countries, country_value,
	    "the only countries that are let in", .flags = KEY_FILTER),
	KEY(access_rule, "deny_countries", deny_countries, country_value,
	    "countries that are kept out", .flags = KEY_LIST),
	KEY(access_rule, "signed_link", signed_link, signed_link_section, "HMAC-SHA256 links",
	    .flags = KEY_POINTER),
	KEY(access_rule, "secure_link", secure_link, secure_link_section, "links as nginx has them",
	    .flags = KEY_POINTER),
	KEY(access_rule, "jwt", jwt, jwt_section, "JSON Web Tokens", .flags = KEY_POINTER),
	{ 0 },
};

static bool finish_rule(struct reader *reader, const struct document_node *node, void *value)
{
	struct access_rule *rule = value;

	for (size_t i = 0; i < rule->paths.count; i++)
		rule->paths.items[i] = path_fold_letters(rule->paths.items[i], reader->arena);
	cidr_list_prepare(&rule->allow);
	cidr_list_prepare(&rule->deny);
	return rule->allow.items || rule->deny.items || rule->countries.items ||
	       rule->deny_countries.items || rule->signed_link || rule->secure_link || rule->jwt ||
	       reader_fail(reader, node,
			   "the rule checks nothing; add allow, deny, countries, signed_link, "
			   "secure_link or jwt");
}

const struct value_type access_section = SECTION(access_rule, rule_keys, .finish = finish_rule);
