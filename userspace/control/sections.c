#include "control/sections.h"

static const struct named_section {
	const char *name;
	const struct control_section *section;
} sections[] = {
#define X(name) { #name, &control_##name##_section },
	CONTROL_SECTIONS(X)
#undef X
		{ 0 },
};

json_t *control_describe_sections(struct node *node)
{
	json_t *members = json_object();

	for (const struct named_section *row = sections; row->name; row++)
		if (row->section->describe)
			json_object_set_new(members, row->name, row->section->describe(node));
	return members;
}

void control_expose_sections(struct node *node, struct exposition *exposition)
{
	for (const struct named_section *row = sections; row->name; row++)
		if (row->section->expose)
			row->section->expose(node, exposition);
}
