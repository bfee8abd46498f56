#include "control/settings.h"

#include "config/values.h"

static const struct key control_keys[] = {
	KEY(config_control, "socket", socket, path_value, "the control socket's path"),
	KEY(config_control, "group", group, string_value, "the group that may use the socket"),
	{ 0 },
};

const struct value_type control_section =
	SECTION(config_control, control_keys, .main_key = "socket");

static const struct value_type role_value = CHOICE(config_role, "read", "purge", "admin");

static const struct key token_keys[] = {
	KEY(config_token, "name", name, string_value, "who holds the token, for the audit log",
	    .flags = KEY_REQUIRED),
	KEY(config_token, "secret", secret, secret_value, "the bearer token",
	    .flags = KEY_REQUIRED),
	KEY(config_token, "role", role, role_value, "read, purge or admin", .flags = KEY_REQUIRED),
	KEY(config_token, "zones", zones, text_value, "the zones that it is limited to",
	    .flags = KEY_FILTER),
	{ 0 },
};

static bool finish_token(struct reader *reader, const struct document_node *node, void *value)
{
	struct config_token *token = value;

	token->line = node->line;
	return value_check_strength(reader, node, token->secret);
}

static const struct value_type token_section =
	SECTION(config_token, token_keys, .finish = finish_token);

static const struct key admin_keys[] = {
	KEY(config_admin, "listen", listen, address_value, "the admin listener's addresses",
	    .flags = KEY_LIST | KEY_REQUIRED, .is_same = same_addresses),
	KEY(config_admin, "certificates", certificates, certificate_section,
	    "the admin listener's certificates", .flags = KEY_LIST),
	KEY(config_admin, "tokens", tokens, token_section, "who may use the admin listener",
	    .flags = KEY_LIST | KEY_REQUIRED),
	{ 0 },
};

static bool finish_admin(struct reader *reader, const struct document_node *node, void *value)
{
	const struct config_admin *admin = value;
	const struct config_token *tokens = admin->tokens.items;

	(void)node;
	for (size_t i = 0; i < admin->tokens.count; i++)
		for (size_t j = 0; j < i; j++)
			if (slice_equal(tokens[i].secret, tokens[j].secret))
				return reader_fail(reader, &tokens[i],
						   "the token on line %u has the same secret",
						   tokens[j].line);
	return true;
}

const struct value_type admin_section = SECTION(config_admin, admin_keys, .finish = finish_admin);
