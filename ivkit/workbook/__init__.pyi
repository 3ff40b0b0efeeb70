from .display import figure as figure
from .display import say as say
from .display import show as show
from .judging.section import Section as Section

RECORD_FILE: str
