from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    flags = derive.add_method(methods, "average", "Average each participant's runs.")
    derive.add_across(flags)
