/* The keys of a zone. */
#pragma once

extern const struct value_type zone_section, access_section;
